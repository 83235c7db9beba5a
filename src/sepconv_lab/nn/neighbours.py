"""What a model that `sees_neighbours` is told about the frames before and after its pair."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

Spans = tuple[float, float]  # How long before and after the pair its neighbours are, in units of its own interval.


def _unless_none(change: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else change(value)


class Neighbours(NamedTuple):
    """Its fields are the model's keyword arguments."""

    before: Tensor | None = None
    after: Tensor | None = None
    spans: Spans = (1.0, 1.0)

    @property
    def how_many(self) -> int:
        return (self.before is not None) + (self.after is not None)

    def backwards(self) -> "Neighbours":
        return Neighbours(self.after, self.before, self.spans[::-1])

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Neighbours":
        before = _unless_none(change, self.before)
        after = _unless_none(change, self.after)
        return Neighbours(before, after, self.spans)


class PairFlows(NamedTuple):
    """What `model.estimate_flow` gave for three pairs in a row. In a video, each pair's flow is used three times."""

    own: Any
    before: Any = None
    after: Any = None
    spans: Spans = (1.0, 1.0)

    @property
    def has_neighbours(self) -> bool:
        return self.before is not None or self.after is not None

    def changed(self, change: Callable[[Any], Any]) -> "PairFlows":
        before = _unless_none(change, self.before)
        after = _unless_none(change, self.after)
        return PairFlows(change(self.own), before, after, self.spans)
