"""Tells grain from texture and from motion that is hard to follow.

Grain is a floor: even in the squares where one frame explains the other best, fine detail is left over, and that is
most of the detail there. Water, leaves and fast limbs leave much over in some squares, and none in others.
Where texture ripples in every square, the two cannot be told apart, and the answer is no.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sepconv_lab.media.rough_motion import moved_back, rough_flow

# Chosen by `benchmarks/footage.py grain`, in 8-bit levels.
_LEAST_FLOOR = 1.45
_LEAST_MARGIN = 2.2  # Of the floor over what a poor alignment could leave.
_DARKEST, _BRIGHTEST = 16, 240  # Beyond these, grain is clipped.
_SQUARE, _MOST_SQUARES = 24, (12, 16)
_LEAST_ROWS_FOR_COARSE_GRAIN = 700
_MEDIAN_SIZE = 0.675  # Of a normal distribution, in deviations.


def has_grain(first: np.ndarray, last: np.ndarray) -> bool:
    """Of two [H, W] brightnesses in 8-bit levels, of 32x32 or more."""
    if _floor(first, last) > _LEAST_FLOOR:
        return True
    if min(first.shape) < _LEAST_ROWS_FOR_COARSE_GRAIN:
        return False
    halves = [cv2.resize(each, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for each in (first, last)]
    return _floor(*halves) > _LEAST_FLOOR


class _Squares(NamedTuple):
    """A sample of a picture's squares, by their top left corners."""

    tops: np.ndarray
    lefts: np.ndarray

    def of(self, picture: np.ndarray, margin: int = 0) -> np.ndarray:
        """[squares, side, side]."""
        windows = sliding_window_view(picture, (_SQUARE + 2 * margin,) * 2)
        return windows[self.tops - margin, self.lefts - margin]


def _floor(first: np.ndarray, last: np.ndarray) -> float:
    squares = _squares_that_show_grain(first, last)
    own = _finest_detail(squares.of(first, margin=1))
    detail = _deviations(own)
    if not len(detail) or np.quantile(detail, 0.05) < _LEAST_FLOOR:  # Most footage needs no search for motion.
        return 0
    flow = rough_flow(first, last)
    other = _finest_detail(squares.of(moved_back(last, flow), margin=2))
    left_over = _deviations(_unexplained(own, other))
    best = left_over <= np.quantile(left_over, 0.3)
    share = np.median(left_over[best] / (detail[best] + 1e-6))
    floor = float(np.quantile(left_over, 0.05) * share)
    if floor > _LEAST_FLOOR and floor > _LEAST_MARGIN * _misalignment(first, flow, squares):
        return floor
    return 0


def _squares_that_show_grain(first: np.ndarray, last: np.ndarray) -> _Squares:
    """A bar has none, even if only its edge is in the square. Nor has an overlay, which is the same in both frames."""
    tops, lefts = (
        np.linspace(2, side - _SQUARE - 2, min(most, side // _SQUARE)).astype(int)
        for side, most in zip(first.shape, _MOST_SQUARES, strict=True)
    )
    squares = _Squares(np.repeat(tops, len(lefts)), np.tile(lefts, len(tops)))
    pixels = squares.of(first)
    lines = np.concatenate([pixels.mean(1), pixels.mean(2)], 1)
    is_unclipped = (lines.min(1) > _DARKEST) & (lines.max(1) < _BRIGHTEST)
    shows = is_unclipped & ((pixels == squares.of(last)).mean((1, 2)) < 0.6)
    return _Squares(squares.tops[shows], squares.lefts[shows])


def _finest_detail(squares: np.ndarray) -> np.ndarray:
    """A Laplacian that keeps white noise's deviation, and uses up a margin of one."""
    neighbours = squares[:, :-2, 1:-1] + squares[:, 2:, 1:-1] + squares[:, 1:-1, :-2] + squares[:, 1:-1, 2:]
    return (4 * squares[:, 1:-1, 1:-1] - neighbours) / 20**0.5


def _unexplained(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """After the best 3x3 filter of the other frame, which makes up for a rough alignment and for blur."""
    shifted = sliding_window_view(other, own.shape[1:], axis=(1, 2)).reshape(len(own), 9, -1).astype(np.float64)
    wanted = own.reshape(len(own), -1, 1)
    transposed = shifted.swapaxes(1, 2)
    weights = np.linalg.solve(shifted @ transposed + 0.01 * np.eye(9), shifted @ wanted)
    return (wanted - transposed @ weights).reshape(own.shape)


def _misalignment(picture: np.ndarray, flow: np.ndarray, squares: _Squares) -> float:
    """What is left over for want of a better alignment, in the squares with the least texture or the evenest motion."""
    texture = cv2.GaussianBlur(picture, (0, 0), 1) - cv2.GaussianBlur(picture, (0, 0), 2)  # Coarser than grain.
    unevenness = np.hypot(*(squares.of(flow[..., axis]).std((1, 2)) for axis in range(2)))  # In pixels.
    return float(np.quantile(_deviations(squares.of(texture)) * unevenness.clip(max=1), 0.1))


def _deviations(squares: np.ndarray) -> np.ndarray:
    """From each one's median, which a few edges do not move. Sorting is quicker than `np.median`."""
    sizes = np.sort(np.abs(squares).reshape(-1, _SQUARE**2))
    return sizes[:, _SQUARE**2 // 2] / _MEDIAN_SIZE
