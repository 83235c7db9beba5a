"""Finds a cut within one scene: a pair that differs more, and that motion explains worse, than those beside it."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from sepconv_lab.media import cut_finder
from sepconv_lab.media.rough_motion import moved_back, rough_flow

EARLIER_PAIRS = 4  # Compared with, so that one of them moves even where drawings are held for several frames.

# Chosen by benchmarks/cuts.py. Levels are those of a picture whose deviation is `_CONTRAST`.
_LEAST_RATIO, _LEAST_DIFFERENCE_RATIO, _WHIP_RATIO = 2.0, 1.5, 1.5
_NOISE, _LEAST_UNEXPLAINED, _SURELY_UNEXPLAINED = 0.2, 4.0, 30.0
_MOST_BRIGHTENING = 1.25
_SIZE, _CONTRAST = (256, 144), 48


class Change:
    """From one `cut_finder.preview` to the next. Each measure is taken when it is first needed."""

    def __init__(self, before: np.ndarray, after: np.ndarray, duration: float = 1) -> None:
        self.previews, self.duration = (before, after), duration

    @functools.cached_property
    def is_another_scene(self) -> bool:
        return cut_finder.is_cut(*self.previews)

    def is_cut(self, earlier: Sequence["Change"], later: "Change | None") -> bool:
        """Beside the pairs before it, in their order, and the next."""
        if self._is_surely_a_cut:
            return True
        before = _within_the_shot(reversed(earlier))
        after = _within_the_shot([later] if later else [])
        if self.is_another_scene:  # So is each pair of a whip pan, but there the next or the last is much like it.
            return all(self._unexplained > _WHIP_RATIO * each._unexplained for each in before[:1] + after)
        neighbours = _steadily_lit(before + after)
        return bool(neighbours) and self._is_jump(neighbours)

    def may_be_a_cut(self, earlier: Sequence["Change"]) -> bool:
        """False if it is none, whatever the next pair is like."""
        if self.is_another_scene:
            return True
        neighbours = _steadily_lit(_within_the_shot(reversed(earlier)))
        return self._is_jump(neighbours) if neighbours else self._unexplained >= _LEAST_UNEXPLAINED

    @property
    def _is_surely_a_cut(self) -> bool:
        return self.is_another_scene and self._unexplained > _SURELY_UNEXPLAINED

    @functools.cached_property
    def _is_lit_anew(self) -> bool:
        """As in a flash or a fade."""
        darker, brighter = sorted(float(each.mean()) for each in self.previews)
        return brighter > _MOST_BRIGHTENING * darker

    def _is_jump(self, neighbours: Sequence["Change"]) -> bool:
        if self._is_lit_anew:
            return False
        # A pair that lasts longer may change more.
        stretches = [(each, max(1, self.duration / each.duration)) for each in neighbours]
        difference = self._difference / max(each._difference * stretch + _NOISE for each, stretch in stretches)
        if difference < _LEAST_DIFFERENCE_RATIO or self._unexplained < _LEAST_UNEXPLAINED:
            return False
        unexplained = self._unexplained / max(each._unexplained * stretch + _NOISE for each, stretch in stretches)
        return math.sqrt(difference * unexplained) > _LEAST_RATIO

    @functools.cached_property
    def _greys(self) -> list[np.ndarray]:
        greys = [cv2.resize(each.mean(0), _SIZE, interpolation=cv2.INTER_AREA) for each in self.previews]
        evened = [128 + _CONTRAST * (each - each.mean()) / (each.std() + 1) for each in greys]
        return [each.clip(0, 255).astype(np.uint8) for each in evened]

    @functools.cached_property
    def _difference(self) -> float:
        return float(np.abs(_smooth_difference(*self._greys)).mean())

    @functools.cached_property
    def _unexplained(self) -> float:
        """A root mean square, so that one figure that has jumped counts beside a backdrop that has not."""
        first, last = self._greys
        aligned = moved_back(last, rough_flow(first, last))
        return float(np.sqrt(np.mean(_smooth_difference(first, aligned) ** 2)))


def _within_the_shot(changes: Iterable[Change]) -> list[Change]:
    return list(itertools.takewhile(lambda each: not each._is_surely_a_cut, changes))


def _steadily_lit(changes: list[Change]) -> list[Change]:
    return [change for change in changes if not change._is_lit_anew]


def _smooth_difference(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return cv2.blur(first.astype(np.float32) - last, (3, 3))
