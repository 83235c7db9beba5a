"""What a model that `sees_neighbours` is told about the frames before and after its pair."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

Spans = tuple[float, float]  # How long before and after the pair its neighbours are, in units of its own interval.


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
        before, after = (None if each is None else change(each) for each in (self.before, self.after))
        return Neighbours(before, after, self.spans)


class PairFlows(NamedTuple):
    """What `model.estimate_flow` gave for three pairs in a row. In a video, each pair's flow is used three times."""

    own: Any
    before: Any = None
    after: Any = None
    spans: Spans = (1.0, 1.0)

    def changed(self, change: Callable[[Any], Any]) -> "PairFlows":
        own, before, after = (None if each is None else change(each) for each in self[:3])
        return PairFlows(own, before, after, self.spans)
