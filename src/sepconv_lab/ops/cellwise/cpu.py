"""A cellwise function as one CPU kernel. A vector runs along a row of cells."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sepconv_lab.ops.cellwise.tracing import Function, Shapes, StandIn
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, TensorArgument, Value
from sepconv_lab.ops.compiler.processor import VectorVariant

_AHEAD = 96  # Floats. There are too many planes for a processor to follow by itself.


@dataclass(frozen=True)
class CellwiseVariant(VectorVariant):
    name: str
    shapes: Shapes
    to_pixels: bool
    function: Function = field(repr=False)  # Its address would differ in each process, and defeat the cache.


def run(function: Function, maps: Sequence[Tensor], shapes: Shapes, size: Sequence[int], to_pixels: bool) -> Tensor:
    """`size` is the result's."""
    out = runtime.empty(size, torch.float32)
    maps = [each if each.stride(-1) == 1 else each.contiguous() for each in maps]
    given = [part for each in maps for part in ((each[:, :, 0], each.stride(2)) if each.ndim == 5 else (each, 0))]
    name = f"{function.__module__}.{function.__qualname__}"
    variant = CellwiseVariant(runtime.host_processor(), 4, name, shapes, to_pixels, function)
    runtime.run(cellwise_kernel, variant, [size[0], size[2] >> to_pixels, size[3] >> to_pixels, out, *given])
    return out


def cellwise_kernel(emit: Emitter, variant: CellwiseVariant) -> None:
    count, rows, columns = (emit.argument() for _ in range(3))
    out, lanes = TensorArgument(emit), variant.lanes
    maps = [(TensorArgument(emit), emit.argument()) for _ in variant.shapes]
    with emit.shared_loop(count * rows) as item, emit.loop(0, columns, lanes) as start:
        image, y, x = item // rows, item % rows, emit.min(start, columns - lanes)  # The last overlaps the one before.

        def read(source: TensorArgument, step: Value, channel: int, depth: int) -> StandIn:
            if depth:
                places = [source.at(image, channel, y, 0) + x + step * n for n in range(depth)]
                for place in places:
                    (place + _AHEAD).prefetch()
                return StandIn(emit, [place[0] for place in places])
            lines = (source.at(image, channel, y * 2 + row, 0) + x * 2 for row in range(2))
            pixels = itertools.product(lines, range(2))
            return StandIn(emit, [emit.shuffle(line[0], line[lanes], range(n, 2 * lanes, 2)) for line, n in pixels])

        given = (
            [read(*source, channel, depth) for channel in range(channels)]
            for source, (channels, depth) in zip(maps, variant.shapes, strict=True)
        )
        made = [vector for each in variant.function(*given) for vector in each.vectors]  # type: ignore[attr-defined]
        for plane, vector in enumerate(() if variant.to_pixels else made):
            (place := out.at(image, plane, y, 0) + x)[0] = vector
            (place + _AHEAD).prefetch()
        for plane, half in itertools.product(range(0, len(made) * variant.to_pixels, 2), range(2)):
            order = [(half * lanes + n) // 2 + n % 2 * lanes for n in range(lanes)]
            line = out.at(image, plane // 4, y * 2 + plane // 2 % 2, 0) + x * 2
            line[half * lanes] = emit.shuffle(made[plane], made[plane + 1], order)
