"""What a cellwise function is run on when it is compiled: symbolic values that emit each operation."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

Maps = Sequence[Tensor]
Function = Callable[..., Maps]
Shapes = tuple[tuple[int, int], ...]  # Each map's channels and depth, which is 0 on pixels.


def _each(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def apply(self: "StandIn", other: "StandIn | float") -> "StandIn":
        theirs = other.vectors if isinstance(other, StandIn) else [self.emit.constant(other)]
        depth = range(max(len(self.vectors), len(theirs)))
        pairs = ((self.vectors[n % len(self.vectors)], theirs[n % len(theirs)]) for n in depth)
        return StandIn(self.emit, [operation(*pair[:: -1 if reflected else 1]) for pair in pairs])

    return apply


@dataclass(frozen=True)
class StandIn:
    """For a [B, depth, h, w] tensor: a vector of cells for each step of the depth."""

    emit: Any  # With `constant`, `abs` and `select`, as `compiler.emitter.Emitter` has them.
    vectors: list[Any]

    __add__ = __radd__ = _each(operator.add)
    __mul__ = __rmul__ = _each(operator.mul)
    __sub__, __rsub__, __truediv__ = _each(operator.sub), _each(operator.sub, True), _each(operator.truediv)
    minimum = clamp_max = _each(lambda own, other: own.emitter.select(other < own, other, own))
    maximum = clamp_min = _each(lambda own, other: own.emitter.select(own < other, other, own))

    def __getitem__(self, index: tuple[slice, slice]) -> "StandIn":
        return StandIn(self.emit, self.vectors[index[1]])

    def abs(self) -> "StandIn":
        return StandIn(self.emit, list(map(self.emit.abs, self.vectors)))

    def sum(self, _depth: int, keepdim: bool) -> "StandIn":
        return StandIn(self.emit, [functools.reduce(operator.add, self.vectors)])
