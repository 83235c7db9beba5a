"""Which output frames there are, and where each lies between two source frames. All times are exact fractions."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Timed(Generic[T]):
    frame: T
    time: Fraction
    duration: Fraction


@dataclass(frozen=True)
class Retiming:
    """Either `factor` frames for each source frame, or a constant `rate`; and either played `stretch` times slower."""

    factor: int = 2
    stretch: Fraction = Fraction(1)
    rate: Fraction | None = None

    def output_rate(self, source_rate: Fraction) -> Fraction:
        return self.rate or source_rate * self.factor / self.stretch

    def output_count(self, frames: int | None, duration: Fraction | None) -> int | None:
        if frames is None or duration is None:
            return None
        return math.ceil(duration * self.stretch * self.rate) if self.rate else frames * self.factor

    def positions(self, start: Fraction, length: Fraction, first_time: Fraction) -> Iterator[Timed[Fraction]]:
        """The output frames during one source frame, each as its share of the way to the next."""
        if self.rate is None:
            for position in (Fraction(index, self.factor) for index in range(self.factor)):
                yield Timed(position, (start + position * length) * self.stretch, length * self.stretch / self.factor)
            return
        rate = self.rate * self.stretch  # In the source's time.
        for index in range(*(max(math.ceil((time - first_time) * rate), 0) for time in (start, start + length))):
            time = first_time + index / rate
            yield Timed((time - start) / length, time * self.stretch, 1 / self.rate)


def format_time(seconds: float | Fraction) -> str:
    minutes, rest = divmod(round(max(float(seconds), 0), 2), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:05.2f}" if minutes >= 60 else f"{minutes:.0f}:{rest:05.2f}"


def intervals(frames: Iterable[Timed[T]]) -> Iterator[tuple[Timed[T], T | None]]:
    """Each frame, lasting until the next one's time, and that next frame. The last has only its own duration."""
    previous = None
    for current in frames:
        if previous is not None:
            yield Timed(previous.frame, previous.time, current.time - previous.time), current.frame
        previous = current
    if previous is not None:
        yield previous, None


@dataclass(frozen=True)
class Excerpt:
    start: Fraction = Fraction(0)
    end: Fraction | None = None

    def of(self, frames: Iterator[Timed[T]], step: Fraction) -> Iterator[Timed[T]]:
        """A frame that began earlier belongs only if it lingers, as in a screen recording's pause."""
        for each in itertools.takewhile(lambda each: self.end is None or each.time < self.end, frames):
            end = each.time + each.duration
            if not self.start or each.time >= self.start or end > self.start + step:
                time = max(each.time, self.start) if self.start else each.time
                is_cut_short = self.end is not None and end > self.end + step
                yield Timed(each.frame, time, (self.end if is_cut_short and self.end else end) - time)
