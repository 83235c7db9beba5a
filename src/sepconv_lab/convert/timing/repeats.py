"""Frames that only repeat the one before, as in animation, captures and film on video.

Every choice depends on nearby frames alone, so a conversion that continues makes the same ones.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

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
_ROUNDING = Fraction(1, 50)
_LONGEST_CYCLE = 5  # In drawings, from one that falls on the output's grid to the next.
_MANY = 0.15
_TALLEST_LINE = 0.3  # Of the picture. A taller overlay is no line of text.
_OVERLAY_CHANGE, _OVERLAY_FRAMES, _LARGEST_OVERLAY = 4.0, 10, 0.3  # In levels, on each side, and of the picture.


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


class Grid(NamedTuple):
    """The times of the output's frames, on the source's clock."""

    first: Fraction
    rate: Fraction


class _Change(NamedTuple):
    cells: np.ndarray  # From one frame to the next, as means of 2x2 cells.
    most: float
    is_near: np.ndarray  # Whether anything near a cell has changed.


def _change(before: np.ndarray, after: np.ndarray) -> _Change:
    cells = np.abs(after[: len(before)] - before[: len(after)]).max(0)
    if min(cells.shape) > 1:
        rows = cells[1:] + cells[:-1]
        cells = (rows[:, 1:] + rows[:, :-1]) / np.float32(4)
    return _Change(cells, float(cells.max()), _grown(cells > _OVERLAY_CHANGE, 2))


def _grown(mask: np.ndarray, reach: int) -> np.ndarray:
    for _ in range(2):  # Down, and then across.
        padded = np.pad(mask, ((reach, reach), (0, 0)))
        mask = np.logical_or.reduce([padded[n : n + len(mask)] for n in range(2 * reach + 1)]).T
    return mask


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


def _is_repeat(before: Sequence[_Change | None], change: _Change | None, after: Sequence[_Change | None]) -> bool:
    """In the whole picture, or else beside a timer or a webcam: a small part that changes in every frame."""
    if change is None:
        return False
    earlier, later = ([each for each in side if each] for side in (before, after))
    if _stands_out([each.most for each in earlier], change.most, [each.most for each in later]):
        return True
    window = [*earlier[-_OVERLAY_FRAMES:], change, *later[:_OVERLAY_FRAMES]]
    # A capture can miss a frame, and then even the timer stands still.
    overlay = change.is_near & (np.sum([~each.is_near for each in window], 0) <= len(window) // 10)
    if not 0 < overlay.mean() <= _LARGEST_OVERLAY:
        return False
    rest = ~_with_its_line(overlay)
    changes, own = [float(each.cells.max(initial=0, where=rest)) for each in window], min(len(earlier), _OVERLAY_FRAMES)
    # One slow thing is also such a part, and leaves it only at the window's ends. Repeats are short, or come again.
    bursts = sum(is_moving for is_moving, _ in itertools.groupby(each > _MOST_NOISE for each in changes))
    # Around a lone repeat, more moves outside that part than inside it.
    moving = [np.count_nonzero(rest & (other.cells > _MOST_NOISE)) for other in (*earlier[-1:], *later[:1])]
    is_lone = len(moving) == 2 and min(moving) > np.count_nonzero(change.cells > _MOST_NOISE)
    return (is_lone or bursts >= 3) and _stands_out(changes[:own], changes[own], changes[own + 1 :])


def _with_its_line(overlay: np.ndarray) -> np.ndarray:
    """A clock's seconds and minutes change only now and then, and lie far along the line from its fastest digit."""
    width = overlay.shape[1]
    near = _grown(overlay, max(4, width // 24))
    if overlay.any(1).mean() > _TALLEST_LINE:
        return near
    columns = np.convolve(overlay.any(0), np.ones(width), "same") > 0
    return near | (_grown(overlay, 2).any(1, keepdims=True) & columns)


def _stands_out(before: Sequence[float], change: float, after: Sequence[float]) -> bool:
    sides = [max(side) for side in (before, after) if side]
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
        self.has_retimed = False

    @property
    def share(self) -> float:
        return self.repeated / max(self.frames, 1)

    @property
    def are_many(self) -> bool:
        return self.repeated >= 4 and self.share >= _MANY

    def _changes(self, frames: Frames) -> Iterator[tuple[Timed[Native], _Change | None]]:
        before = None
        for each in frames:
            small = _small(each.frame)
            yield each, None if before is None else _change(before, small)
            before = small

    def watch(self, frames: Frames) -> Frames:
        """Only counts, and holds no frame back."""
        changes, run = deque[_Change | None](maxlen=2 * self.most_frames + 1), 0
        for each, change in self._changes(frames):
            changes.append(change)
            if len(changes) > self.most_frames + 1:
                known, middle = list(changes), len(changes) - self.most_frames - 1
                is_repeat = _is_repeat(known[:middle], known[middle], known[middle + 1 :])
                self.repeated += run if not is_repeat and run < self.most_frames else 0
                self.frames, run = self.frames + 1, run + 1 if is_repeat else 0
            yield each

    def drop(self, frames: Frames, grid: Grid) -> Frames:
        """Yields each drawing once, at the time that makes its motion even and puts it on the output's grid."""
        last_time = None
        for before, drawing, after in _with_neighbours(self._drawings(frames), _EVENING_REACHES[0], _time_if_moving):
            shown = drawing.shown
            time = shown.time if drawing.is_still else _evened(before, shown.time, after, self.rate, grid)
            self.has_retimed |= time != shown.time
            time = last_time = time if last_time is None else max(time, last_time + 1 / self.rate / 4)
            yield Timed(shown.frame, time, max(shown.time + shown.duration - time, 1 / self.rate / 4))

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


def _evened(
    before: list[Fraction | None], time: Fraction, after: list[Fraction | None], rate: Fraction, grid: Grid
) -> Fraction:
    """Film's frames are evenly spaced, and each is first shown up to a frame late. A line through them undoes that."""
    earlier = list(_until_a_still(reversed(before)))
    later = list(_until_a_still(after))
    for count in _EVENING_REACHES:
        for back, ahead in ((count, count), (0, count), (count, 0)):  # An edit may break the cadence on one side.
            nearby = [*reversed(earlier[:back]), time, *later[:ahead]]
            if len(nearby) < (5 if back == ahead else 7):
                continue
            frames = np.array([float((other - time) * rate) for other in nearby])
            places = np.arange(len(nearby)) - len(earlier[:back])
            slope = _flattest_slope(places, frames)
            spread = np.ptp(frames - slope * places)

            # A pace that keeps step with the output's grid is preferred, if it fits about as well. Where a film frame
            # falls exactly between two of the video's, it may be shown in either, so the spread can be a whole frame.
            for cycle in range(1, _LONGEST_CYCLE + 1):
                ticks = cycle * grid.rate
                pace = round(slope * ticks / rate) * rate / ticks
                lateness = frames - float(pace) * places
                widest = 0.97 if pace.denominator == 1 else 1.02
                if np.ptp(lateness) <= min(widest, spread + 0.2):
                    # All drawings of a cadence are delayed alike, by less than a tick. Every `cycle`th is on the grid.
                    even = time + Fraction(float(lateness.min())) / rate
                    return grid.first + math.ceil((even - grid.first) * ticks - _ROUNDING) / ticks
            if spread < 0.97:  # Or else the pace changes here, and the drawings' own times are right.
                return time + Fraction(round(float((frames - slope * places).min()) * 240), 240) / rate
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
