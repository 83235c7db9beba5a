"""A cellwise function as one Triton kernel, whose source is written from a trace of it."""

import functools
import linecache
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.cellwise.tracing import Function, Shapes, StandIn

_CELLS, _WARPS = 128, 4  # One cell for each thread.
_STRIDES = "sample", "channel", "depth", "row", "column"


def _binary(symbol: str) -> Any:
    return lambda self, other: self.emitter.assign(f"{self.name} {symbol} {other.name}")


@dataclass(frozen=True)
class _Name:
    emitter: "_Source"
    name: str

    __add__, __sub__, __mul__, __truediv__, __lt__ = map(_binary, "+-*/<")


class _Source:
    def __init__(self) -> None:
        self.lines: list[str] = []

    def assign(self, expression: str) -> _Name:
        self.lines.append(f"v{len(self.lines)} = {expression}")
        return _Name(self, f"v{len(self.lines) - 1}")

    def constant(self, value: float) -> _Name:
        return _Name(self, repr(float(value)))

    def abs(self, value: _Name) -> _Name:
        return self.assign(f"tl.abs({value.name})")

    def select(self, condition: _Name, if_true: _Name, if_false: _Name) -> _Name:
        return self.assign(f"tl.where({condition.name}, {if_true.name}, {if_false.name})")


def _address(name: str, channel: int, step: int, on_pixels: bool) -> str:
    y, x, step = (f"(2 * y + {step // 2})", f"(2 * x + {step % 2})", 0) if on_pixels else ("y", "x", step)
    return " + ".join(
        [
            name,
            *(f"{at} * {name}_{stride}" for at, stride in zip(("sample", channel, step, y, x), _STRIDES, strict=True)),
        ]
    )


@functools.cache
def kernel_of(function: Function, shapes: Shapes, to_pixels: bool) -> Any:
    source, names = _Source(), ["out", *(f"map{n}" for n in range(len(shapes)))]

    def read(name: str, channel: int, depth: int) -> StandIn:
        addresses = (_address(name, channel, step, not depth) for step in range(depth or 4))
        return StandIn(source, [source.assign(f"tl.load({each}, x < width, 1.0)") for each in addresses])

    given = (
        [read(name, n, depth) for n in range(channels)]
        for name, (channels, depth) in zip(names[1:], shapes, strict=True)
    )
    for plane, value in enumerate(each for result in function(*given) for each in result.vectors):  # type: ignore[attr-defined]
        channel, step = divmod(plane, 4) if to_pixels else (plane, 0)
        source.lines.append(f"tl.store({_address('out', channel, step, to_pixels)}, {value.name}, x < width)")
    parameters = [each for name in names for each in (name, *(f"{name}_{stride}: tl.int64" for stride in _STRIDES))]
    head = [f"sample, y, x = locate(height, width, 1, {_CELLS})", f"x += tl.arange(0, {_CELLS})"]
    text = f"def cellwise({', '.join(parameters)}, height: tl.int32, width: tl.int32):\n"
    text += "".join(f"    {line}\n" for line in head + source.lines)
    # Triton reads a kernel's source as a traceback would.
    file = f"<cellwise {function.__module__}.{function.__qualname__} {shapes} {to_pixels}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    scope = {"tl": tl, "locate": triton_common.locate, "__name__": __name__}
    exec(compile(text, file, "exec"), scope)
    return triton_common.kernel(scope["cellwise"])


def run(function: Function, maps: Sequence[Tensor], shapes: Shapes, size: Sequence[int], to_pixels: bool) -> Tensor:
    """`size` is the result's."""
    out, (height, width) = maps[0].new_empty(size), (side >> to_pixels for side in size[2:])
    strides = [
        each.stride() if each.ndim == 5 else (*each.stride()[:2], 0, *each.stride()[2:]) for each in (out, *maps)
    ]
    arguments = [part for each, own in zip((out, *maps), strides, strict=True) for part in (each, *own)]
    programs = size[0] * height * -(-width // _CELLS)
    triton_common.launch(kernel_of(function, shapes, to_pixels), programs, *arguments, height, width, num_warps=_WARPS)
    return out
