"""Any time between two frames, from a model that only makes the midpoint."""

from collections.abc import Callable
from fractions import Fraction
from typing import Generic, TypeVar

T = TypeVar("T")

DEFAULT_TOLERANCE = Fraction(1, 32)  # Of the interval between two source frames: at most four halvings.


class RecursiveInterpolator(Generic[T]):
    """For times asked in rising order, no frame is computed twice, and only one per level is kept."""

    def __init__(self, first: T, last: T, midpoint: Callable[[T, T], T]) -> None:
        self.known, self.midpoint = {Fraction(0): first, Fraction(1): last}, midpoint

    def at(self, time: Fraction, tolerance: Fraction) -> T:
        """The frame within `tolerance` of `time` that takes the fewest halvings."""
        low, high = Fraction(0), Fraction(1)
        path = {low: self.known[low], high: self.known[high]}
        while min(time - low, high - time) > tolerance:
            middle = (low + high) / 2
            path[middle] = self.known[middle] if middle in self.known else self.midpoint(path[low], path[high])
            low, high = (low, middle) if time < middle else (middle, high)
        nearest = low if time - low <= high - time else high
        self.known = path | {position: frame for position, frame in self.known.items() if position >= nearest}
        return path[nearest]
