"""Frames that only repeat the one before, as in animation, captures and pulled-down film.

Every choice depends on nearby frames alone, so a conversion that continues makes the same ones.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

import numpy as np
from PIL import Image

from sepconv_lab.convert.read.footage import Frames
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.media.picture import Picture

T = TypeVar("T")
U = TypeVar("U")

# In 8-bit levels, where a frame changes most. A codec's noise can reach the second, and is then told from motion
# by being small beside the changes on both sides of it.
_NO_CHANGE, _MOST_NOISE, _NOISE_SHARE = 1.0, 14.0, 0.35
_LONGEST_RUN_SECONDS, _LONGEST_RUN_FRAMES = Fraction(21, 100), 3  # Anything longer than both is a still.
_EVENING_REACHES = (12, 6, 3)  # In drawings, on each side.
_MANY = 0.15


def longest_run(rate: Fraction) -> Fraction:
    return max(_LONGEST_RUN_SECONDS, _LONGEST_RUN_FRAMES / rate)


def reach(rate: Fraction) -> Fraction:
    """How far back a choice can look."""
    return (_EVENING_REACHES[0] + 4) * longest_run(rate)


def _small(native: Native) -> np.ndarray:
    """Averaging hides a codec's noise, which is fine-grained, and keeps a moving mouth."""
    luma = colour.luma(native)
    planes = [luma]
    if not isinstance(native, Picture):
        planes += [plane >> (colour.bit_depth(native.format) - 8) for plane in colour.planes(native)[1:]]
    else:
        planes += list(np.moveaxis(native.in_8_bits().pixels[..., [0, *range(2, native.pixels.shape[2])]], 2, 0))
    cell = max(4, min(luma.shape) // 135)
    size = max(1, luma.shape[1] // cell), max(1, luma.shape[0] // cell)
    return np.stack(
        [
            np.asarray(Image.fromarray(each.astype(np.uint8, copy=False)).resize(size, Image.Resampling.BOX))
            for each in planes
        ]
    ).astype(np.int16)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The mean of the worst 2x2 cells."""
    cells = np.abs(after[: len(before)] - before[: len(after)]).max(0)
    if min(cells.shape) < 2:
        return float(cells.max())
    rows = cells[1:] + cells[:-1]
    return float((rows[:, 1:] + rows[:, :-1]).max()) / 4


def _with_neighbours(items: Iterable[T], count: int, key: Callable[[T], U]) -> Iterator[tuple[list[U], T, list[U]]]:
    """Each item, with the keys of those before and after it."""
    behind, ahead = deque[U](maxlen=count), deque[T]()

    def take() -> tuple[list[U], T, list[U]]:
        item = ahead.popleft()
        found = list(behind), item, list(map(key, ahead))
        behind.append(key(item))
        return found

    for item in items:
        ahead.append(item)
        if len(ahead) > count:
            yield take()
    while ahead:
        yield take()


def _is_repeat(before: Sequence[float], change: float, after: Sequence[float]) -> bool:
    sides = [max(known) for side in (before, after) if (known := list(filter(math.isfinite, side)))]
    # Near an end, or a still, one side may hold no motion at all.
    moving = [each for each in sides if each > _MOST_NOISE] or sides
    return change <= _NO_CHANGE or (change < _MOST_NOISE and change < _NOISE_SHARE * min(moving, default=0))


@dataclass
class _Drawing:
    shown: Timed[Native]  # From its first frame until the end of its last.
    is_still: bool = False  # Or any other frame that keeps its own time.


class Finder:
    def __init__(self, rate: Fraction) -> None:
        self.rate, self.most_frames = rate, int(longest_run(rate) * rate)
        self.frames = self.repeated = 0

    @property
    def share(self) -> float:
        return self.repeated / max(self.frames, 1)

    @property
    def are_many(self) -> bool:
        return self.repeated >= 4 and self.share >= _MANY

    def _changes(self, frames: Frames) -> Iterator[tuple[Timed[Native], float]]:
        before = None
        for each in frames:
            small = _small(each.frame)
            yield each, math.inf if before is None else _change(before, small)
            before = small

    def watch(self, frames: Frames) -> Frames:
        """Only counts, and holds no frame back."""
        changes, run = deque[float](maxlen=2 * self.most_frames + 1), 0
        for each, change in self._changes(frames):
            changes.append(change)
            if len(changes) > self.most_frames + 1:
                known, middle = list(changes), len(changes) - self.most_frames - 1
                is_repeat = _is_repeat(known[:middle], known[middle], known[middle + 1 :])
                self.repeated += run if not is_repeat and run < self.most_frames else 0
                self.frames, run = self.frames + 1, run + 1 if is_repeat else 0
            yield each

    def drop(self, frames: Frames) -> Frames:
        """Each drawing once, at the time that makes its motion even."""
        last_time = None
        for before, drawing, after in _with_neighbours(self._drawings(frames), _EVENING_REACHES[0], _time_if_moving):
            shown = drawing.shown
            time = shown.time if drawing.is_still else _evened(before, shown.time, after, self.rate)
            time = last_time = time if last_time is None else max(time, last_time + 1 / self.rate / 4)
            yield Timed(shown.frame, time, shown.time + shown.duration - time)

    def _drawings(self, frames: Frames) -> Iterator[_Drawing]:
        run, is_still = list[Timed[Native]](), False
        for before, (each, change), after in _with_neighbours(
            self._changes(frames), self.most_frames, lambda pair: pair[1]
        ):
            self.frames += 1
            if run and not _is_repeat(before, change, after):
                yield self._drawing(run, is_still)
                run, is_still = [], False
            run.append(each)
            is_still |= len(run) > self.most_frames
            while is_still and len(run) > 1:  # Its frames go on as they are, so that it ends when it did.
                yield _Drawing(run.pop(0), is_still=True)
        if run:
            yield self._drawing(run, is_still)

    def _drawing(self, run: list[Timed[Native]], is_still: bool) -> _Drawing:
        self.repeated += len(run) - 1
        return _Drawing(Timed(run[0].frame, run[0].time, run[-1].time + run[-1].duration - run[0].time), is_still)


def _time_if_moving(drawing: _Drawing) -> Fraction | None:
    return None if drawing.is_still else drawing.shown.time


def _evened(before: list[Fraction | None], time: Fraction, after: list[Fraction | None], rate: Fraction) -> Fraction:
    """Film's frames are evenly spaced, and each is first shown up to a frame late. A line through them undoes that."""
    earlier, later = (list(_until_a_still(side)) for side in (reversed(before), after))
    for count in _EVENING_REACHES:
        nearby = [*reversed(earlier[:count]), time, *later[:count]]
        if len(nearby) < 5:
            break
        frames = np.array([float((each - time) * rate) for each in nearby])
        places = np.arange(len(nearby)) - len(earlier[:count])
        slope = _flattest_slope(places, frames)
        lateness = frames - slope * places
        if np.ptp(lateness) < 0.97:  # Or else the pace changes here, and the drawings' own times are right.
            return time + Fraction(round(float(lateness.min()) * 240), 240) / rate
    return time


def _flattest_slope(places: np.ndarray, frames: np.ndarray) -> float:
    """That of the narrowest band around the points, which for a repeating cadence is its exact pace."""
    first, second = np.triu_indices(len(places), 1)
    slopes = np.unique((frames[second] - frames[first]) / (places[second] - places[first]))
    return float(slopes[np.ptp(frames - slopes[:, None] * places, axis=1).argmin()])


def _until_a_still(times: Iterable[Fraction | None]) -> Iterator[Fraction]:
    for time in times:
        if time is None:
            return
        yield time
