"""Tells grain from texture and from motion that is hard to follow.

Grain is a floor: even in the squares where one frame explains the other best, fine detail is left over, and that is
most of the detail there. Water, leaves and fast limbs leave much over in some squares, and none in others.
Where texture ripples in every square, the two cannot be told apart, and the answer is no.
"""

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
_FINEST = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32) / 20**0.5  # It keeps white noise's deviation.
_MEDIAN_SIZE = 0.675  # Of a normal distribution, in deviations.


def has_grain(first: np.ndarray, last: np.ndarray) -> bool:
    """Of two [H, W] brightnesses in 8-bit levels, of 32x32 or more."""
    if _floor(first, last) > _LEAST_FLOOR:
        return True
    if min(first.shape) < _LEAST_ROWS_FOR_COARSE_GRAIN:
        return False
    halves = [cv2.resize(each, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for each in (first, last)]
    return _floor(*halves) > _LEAST_FLOOR


def _floor(first: np.ndarray, last: np.ndarray) -> float:
    own = cv2.filter2D(first, -1, _FINEST)
    squares = [each for each in _squares(first.shape) if _shows_grain(first[each], last[each])]
    detail = np.array([_deviation(own[each]) for each in squares])
    if not squares or np.quantile(detail, 0.05) < _LEAST_FLOOR:  # Most footage needs no search for motion.
        return 0
    flow = rough_flow(first, last)
    other = cv2.filter2D(moved_back(last, flow), -1, _FINEST)
    left_over = np.array([_deviation(_unexplained(own, other, each)) for each in squares])
    best = left_over <= np.quantile(left_over, 0.3)
    share = np.median(left_over[best] / (detail[best] + 1e-6))
    floor = float(np.quantile(left_over, 0.05) * share)
    return floor if floor > _LEAST_MARGIN * _misalignment(first, flow, squares) else 0


def _misalignment(picture: np.ndarray, flow: np.ndarray, squares: list[tuple[slice, slice]]) -> float:
    """What is left over for want of a better alignment, in the squares with the least texture or the evenest motion."""
    texture = cv2.GaussianBlur(picture, (0, 0), 1) - cv2.GaussianBlur(picture, (0, 0), 2)  # Coarser than grain.
    unevenness = [min(1, np.hypot(*flow[each].std((0, 1)))) for each in squares]  # In pixels.
    errors = [_deviation(texture[square]) * pixels for square, pixels in zip(squares, unevenness, strict=True)]
    return float(np.quantile(errors, 0.1))


def _squares(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    tops, lefts = (
        np.linspace(1, side - _SQUARE - 1, min(most, side // _SQUARE)).astype(int)
        for side, most in zip(shape, _MOST_SQUARES, strict=True)
    )
    return [(slice(top, top + _SQUARE), slice(left, left + _SQUARE)) for top in tops for left in lefts]


def _shows_grain(first: np.ndarray, last: np.ndarray) -> bool:
    """A bar has none, even if only its edge is in the square. Nor has an overlay, which is the same in both frames."""
    lines = np.concatenate([first.mean(0), first.mean(1)])
    return bool(lines.min() > _DARKEST and lines.max() < _BRIGHTEST and (first == last).mean() < 0.6)


def _unexplained(own: np.ndarray, other: np.ndarray, square: tuple[slice, slice]) -> np.ndarray:
    """After the best 3x3 filter of the other frame, which makes up for a rough alignment and for blur."""
    rows, columns = (slice(each.start - 1, each.stop + 1) for each in square)
    shifted = sliding_window_view(other[rows, columns], (3, 3)).reshape(-1, 9).astype(np.float64)
    wanted = own[square].ravel()
    weights = np.linalg.solve(shifted.T @ shifted + 0.01 * np.eye(9), shifted.T @ wanted)
    return wanted - shifted @ weights


def _deviation(values: np.ndarray) -> float:
    """From the median, which a few edges do not move."""
    return float(np.median(np.abs(values))) / _MEDIAN_SIZE
