"""Finds text that changes between two frames, such as a subtitle or a score, which no motion could explain.

Such text has strong edges that stand still before the change, or after it. So has the ground beside a moving thing,
which covers and uncovers it, but that goes on in the pairs on either side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sepconv_lab.media.colour import Native, luma

Window = tuple[slice, slice]

# Chosen on 52 real clips, with and without compressed text. `benchmarks/text.py` scores the result.
_EDGE, _CHANGED, _STILL = 80, 64, 8  # In 8-bit levels.
_ROWS = 270  # About so many of a frame's are looked at, and the same share of its columns.
_CELL = 8  # In those pixels. A line of text is two or three cells high.
_FEWEST_EDGES = 6
_SUDDEN = 2  # Times as many edges come or go as in the pairs on either side.
_LEAST_SHARE = 0.2  # Of the still pixels that change, these are edges.
_TALLEST = 0.3  # Of the picture. More is a drawing that was held, or a slide.


class Edges:
    """A frame's brightness, and the pixels that differ strongly from their neighbour on one side."""

    def __init__(self, native: Native) -> None:
        whole = luma(native)
        self.step = max(1, round(min(whole.shape) / _ROWS))
        self.levels = whole[:: self.step, :: self.step].astype(np.int16)
        rise = np.zeros_like(self.levels)
        rise[:, 1:] = np.diff(self.levels)
        signs = (rise > _EDGE).astype(np.int8) - (rise < -_EDGE)
        self.signs = signs, np.roll(signs, -1, 1)  # Of the edges on a pixel's left, and on its right.


class Step(NamedTuple):
    """From one frame to the next."""

    change: np.ndarray
    still_edges: np.ndarray

    @classmethod
    def between(cls, first: Edges, last: Edges) -> "Step":
        change = np.abs(last.levels - first.levels)
        in_both = (first.signs[0] * last.signs[0] > 0) | (first.signs[1] * last.signs[1] > 0)
        return cls(change, in_both & (change < _STILL))

    def within(self, window: Window) -> "Step":
        return Step(self.change[window], self.still_edges[window])

    def breaks(self, other: "Step") -> np.ndarray:
        """Returns the edges that stand still in a neighbouring step, and change in this one."""
        return other.still_edges & (self.change > _CHANGED)


def may_have_ended(before: Step, own: Step) -> bool:
    """Says whether text may have gone, which is known before the next frame has come."""
    return int(np.count_nonzero(own.breaks(before))) >= _FEWEST_EDGES


def changing_text(before: Step, own: Step, after: Step, scale: int) -> list[Window]:
    """Returns a window around each piece of text that changes in the middle step. `scale` is `Edges.step`."""
    sudden = own.breaks(before) | own.breaks(after)
    if np.count_nonzero(sudden) < _FEWEST_EDGES:
        return []
    sudden = _by_cell(sudden)
    ongoing = _by_cell(before.breaks(own) | after.breaks(own))
    # A fast thing covers the ground just as suddenly, but few of the pixels that it changes are edges.
    area = _by_cell((own.change > _CHANGED) & (np.minimum(before.change, after.change) < _STILL))
    evidence = sudden - _SUDDEN * ongoing - _LEAST_SHARE * area
    is_sudden = (sudden > 0) & (_sums_near(evidence) >= _FEWEST_EDGES)
    is_sudden |= evidence >= 1.5 * _FEWEST_EDGES  # One digit, before a busy ground.
    if not is_sudden.any():
        return []

    steps = before, own, after
    windows = []
    for cells in _groups(_sums_near(is_sudden) > 0):
        is_a_line = cells[0].stop - cells[0].start - 2 <= _TALLEST * len(is_sudden)
        if is_a_line and not _starts_or_stops_moving(*(step.within(_scaled(cells, _CELL)) for step in steps)):
            windows.append(_scaled(cells, _CELL * scale))
    return windows


def _groups(marked: np.ndarray) -> Iterator[Window]:
    """Yields the window around each set of marked cells that touch."""
    left_over = set(map(tuple, np.argwhere(marked).tolist()))
    while left_over:
        group = [left_over.pop()]
        for row, column in group:  # Which grows.
            touching = left_over & {(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)}
            left_over -= touching
            group += touching
        rows, columns = zip(*group, strict=True)
        yield slice(min(rows), max(rows) + 1), slice(min(columns), max(columns) + 1)


def _starts_or_stops_moving(before: Step, own: Step, after: Step) -> bool:
    """Tells that from text that only comes or only goes, behind which as much changes before as after."""
    fewer, more = sorted(np.count_nonzero(own.breaks(other)) for other in (before, after))
    earlier, now, later = (np.count_nonzero(step.change > _CHANGED) for step in (before, own, after))
    return bool(fewer < _LEAST_SHARE * more and abs(later - earlier) > now / 2)


def _by_cell(marks: np.ndarray) -> np.ndarray:
    counts = np.add.reduceat(marks, range(0, marks.shape[0], _CELL), 0, np.int16)
    return np.add.reduceat(counts, range(0, marks.shape[1], _CELL), 1, np.int16)


def _sums_near(counts: np.ndarray) -> np.ndarray:
    """Over 3 cells down and 7 across."""
    padded = np.pad(counts.astype(float), ((1, 1), (3, 3)))
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return np.sum([rows[:, shift : shift + counts.shape[1]] for shift in range(7)], 0)


def _scaled(window: Window, factor: int) -> Window:
    rows, columns = (slice(side.start * factor, side.stop * factor) for side in window)
    return rows, columns
