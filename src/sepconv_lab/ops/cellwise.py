"""Runs plain arithmetic on cells of 2x2 pixels. In inference on a CPU it becomes one kernel, and one pass over memory.

The function is written for tensors. To compile it, it is run once on symbolic values that emit each operation.
It belongs in `ops` or `architectures`, whose source names the cached kernels.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.compiler import runtime
from sepconv_lab.compiler.emitter import Emitter, TensorArgument, Value
from sepconv_lab.compiler.processor import VectorPlan

Maps = Sequence[Tensor]
Function = Callable[..., Maps]

_WIDEST = 16
_AHEAD = 96  # Floats. There are too many planes for a processor to follow by itself.


def cellwise(function: Function, *maps: Tensor, to_pixels: bool = False) -> Tensor:
    """`function` takes each map as a list of its channels, each [B, depth, h, w], and returns such a list.

    Args:
        maps: [B, C, depth, h, w] on cells; or [B, C, 2h, 2w] on pixels, which come as a depth of 4.
        to_pixels: results, all of depth 4, come as [B, results, 2h, 2w]. Otherwise they are joined along their depth.
    """
    cells = {each.shape[3:] if each.ndim == 5 else (each.shape[2] / 2, each.shape[3] / 2) for each in maps}
    if len(cells) > 1 or any(len(each) != len(maps[0]) for each in maps):
        raise RuntimeError(f"maps of shapes {[tuple(each.shape) for each in maps]} do not have the same cells")
    batch, (height, width) = len(maps[0]), map(int, cells.pop())
    is_plain = all(type(each) is Tensor and each.is_cpu and each.dtype == torch.float32 for each in maps)
    needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in maps)
    if not is_plain or needs_grad or torch.compiler.is_compiling() or width < _WIDEST or not batch:
        deep = [each if each.ndim == 5 else F.pixel_unshuffle(each, 2).unflatten(1, (-1, 4)) for each in maps]
        joined = torch.cat(list(function(*(each.unbind(1) for each in deep))), 1)
        return F.pixel_shuffle(joined, 2) if to_pixels else joined
    shapes = tuple((each.shape[1], each.shape[2] if each.ndim == 5 else 0) for each in maps)
    planes = _planes_made(function, shapes)
    shape = (batch, planes // 4, 2 * height, 2 * width) if to_pixels else (batch, planes, height, width)
    out = runtime.empty(shape, torch.float32)
    maps = tuple(each if each.stride(-1) == 1 else each.contiguous() for each in maps)
    given = [part for each in maps for part in ((each[:, :, 0], each.stride(2)) if each.ndim == 5 else (each, 0))]
    name = f"{function.__module__}.{function.__qualname__}"
    plan = CellwisePlan(runtime.host_processor(), 4, name, shapes, to_pixels, function)
    runtime.run(cellwise_kernel, plan, [batch, height, width, out, *given])
    return out


@functools.cache
def _planes_made(function: Function, shapes: tuple[tuple[int, int], ...]) -> int:
    one_cell = (torch.ones(1, channels, depth or 4, 1, 1, device="cpu").unbind(1) for channels, depth in shapes)
    return sum(each.shape[1] for each in function(*one_cell))


@dataclass(frozen=True)
class CellwisePlan(VectorPlan):
    name: str
    shapes: tuple[tuple[int, int], ...]  # Each map's channels and depth, which is 0 on pixels.
    to_pixels: bool
    function: Function = field(repr=False)  # Its address would differ in each process, and defeat the cache.


def _each(operation: Callable[[Value, Value], Value], reflected: bool = False) -> Any:
    def apply(self: "_StandIn", other: "_StandIn | float") -> "_StandIn":
        theirs = other.vectors if isinstance(other, _StandIn) else [self.emit.constant(other)]
        depth = range(max(len(self.vectors), len(theirs)))
        pairs = ((self.vectors[n % len(self.vectors)], theirs[n % len(theirs)]) for n in depth)
        return _StandIn(self.emit, [operation(*pair[:: -1 if reflected else 1]) for pair in pairs])

    return apply


@dataclass(frozen=True)
class _StandIn:
    """For a [B, depth, h, w] tensor: a vector of cells for each step of the depth."""

    emit: Emitter
    vectors: list[Value]

    __add__ = __radd__ = _each(operator.add)
    __mul__ = __rmul__ = _each(operator.mul)
    __sub__, __rsub__, __truediv__ = _each(operator.sub), _each(operator.sub, True), _each(operator.truediv)
    minimum = clamp_max = _each(lambda own, other: own.emitter.select(other < own, other, own))
    maximum = clamp_min = _each(lambda own, other: own.emitter.select(own < other, other, own))

    def __getitem__(self, index: tuple[slice, slice]) -> "_StandIn":
        return _StandIn(self.emit, self.vectors[index[1]])

    def abs(self) -> "_StandIn":
        return _StandIn(self.emit, list(map(self.emit.abs, self.vectors)))

    def sum(self, _depth: int, keepdim: bool) -> "_StandIn":
        return _StandIn(self.emit, [functools.reduce(operator.add, self.vectors)])


def cellwise_kernel(emit: Emitter, plan: CellwisePlan) -> None:
    count, rows, columns = (emit.argument() for _ in range(3))
    out, lanes = TensorArgument(emit), plan.lanes
    maps = [(TensorArgument(emit), emit.argument()) for _ in plan.shapes]
    with emit.shared_loop(count * rows) as item, emit.loop(0, columns, lanes) as start:
        image, y, x = item // rows, item % rows, emit.min(start, columns - lanes)  # The last overlaps the one before.

        def read(source: TensorArgument, step: Value, channel: int, depth: int) -> _StandIn:
            if depth:
                places = [source.at(image, channel, y, 0) + x + step * n for n in range(depth)]
                for place in places:
                    (place + _AHEAD).prefetch()
                return _StandIn(emit, [place[0] for place in places])
            lines = (source.at(image, channel, y * 2 + row, 0) + x * 2 for row in range(2))
            pixels = itertools.product(lines, range(2))
            return _StandIn(emit, [emit.shuffle(line[0], line[lanes], range(n, 2 * lanes, 2)) for line, n in pixels])

        given = (
            [read(*source, channel, depth) for channel in range(channels)]
            for source, (channels, depth) in zip(maps, plan.shapes, strict=True)
        )
        made = [vector for each in plan.function(*given) for vector in each.vectors]  # type: ignore[attr-defined]
        for plane, vector in enumerate(() if plan.to_pixels else made):
            (place := out.at(image, plane, y, 0) + x)[0] = vector
            (place + _AHEAD).prefetch()
        for plane, half in itertools.product(range(0, len(made) * plan.to_pixels, 2), range(2)):
            order = [(half * lanes + n) // 2 + n % 2 * lanes for n in range(lanes)]
            line = out.at(image, plane // 4, y * 2 + plane // 2 % 2, 0) + x * 2
            line[half * lanes] = emit.shuffle(made[plane], made[plane + 1], order)
