"""Finds a cut whatever surrounds or lights the picture. `media.cuts` scores what this makes of two frames."""

import numpy as np
from PIL import Image

from sepconv_lab.media import cuts

# Chosen by benchmarks/cuts.py.
THRESHOLD = 0.34
_LEAST_FOR_A_PUNCH_IN, _PUNCH_IN_SHARE = 0.15, 0.55
_ZOOMS = (1.25, 1.38, 1.5, 1.65, 1.82, 2.0)

_SIDE = 256
# In 8-bit levels.
_BAR_CHANGE, _FLAT, _CONTRAST_FLOOR, _SUDDEN_BLACK = 2.5, 0.6, 0.5, 25.0


def preview(rgb: np.ndarray) -> np.ndarray:
    """From [3, H, W] floats to a small [3, h, w] in levels, unrounded, since a dark picture has few."""
    size = min(rgb.shape[2], _SIDE), min(rgb.shape[1], _SIDE * 3 // 4)
    step = max(1, min(rgb.shape[2] // size[0], rgb.shape[1] // size[1]) // 2)
    return 255 * _resized(rgb[:, ::step, ::step], size, Image.Resampling.BOX).clip(0, 1)


def _resized(
    planes: np.ndarray,
    size: tuple[int, int],
    how: Image.Resampling,
    box: tuple[float, float, float, float] | None = None,
) -> np.ndarray:
    return np.stack([np.asarray(Image.fromarray(np.ascontiguousarray(each)).resize(size, how, box)) for each in planes])


def _without_bars(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bars, frames and logos around the picture are the same in both, and would make any two look alike."""
    change = np.abs(before - after).mean(0)
    kept = []
    for profile in (change.mean(1), change.mean(0)):
        moving = np.flatnonzero(profile > min(_BAR_CHANGE, 0.15 * profile.max()))
        first, last = (moving[0], moving[-1] + 1) if len(moving) else (0, 0)
        kept.append(slice(first, last) if last - first >= len(profile) // 5 else slice(None))
    rows, columns = kept
    inner = before[:, rows, columns], after[:, rows, columns]
    # Something that moves across a still scene also leaves a rim unchanged. Bars are what has no detail.
    for axis, part in ((1, rows), (2, columns)):
        rim = np.delete(before, part, axis)
        if rim.size and np.median(np.abs(rim - np.median(rim, (1, 2), keepdims=True))) > 1:
            return before, after
    return inner


def _thumbnail(picture: np.ndarray, zoom: float = 1) -> np.ndarray:
    height, width = picture.shape[1:]
    top, left = height * (1 - 1 / zoom) / 2, width * (1 - 1 / zoom) / 2
    small = _resized(picture, cuts.THUMBNAIL_SIZE, Image.Resampling.BILINEAR, (left, top, width - left, height - top))
    small -= small.mean((1, 2), keepdims=True)
    # The floor keeps noise from being magnified into content. A dark picture has less of both.
    return small / (small.std() + float(np.clip(picture.mean() / 12, _CONTRAST_FLOOR, 8)))


def _contrast(picture: np.ndarray) -> float:
    return float(picture.std((1, 2)).mean())


def _relit(picture: np.ndarray, like: np.ndarray) -> np.ndarray:
    """With the other's levels, in its own order: what a flash or a fade would make of it."""
    shares = np.linspace(0, 1, 33)
    return np.stack(
        [
            np.interp(own, np.quantile(own, shares), np.quantile(other, shares))
            for own, other in zip(picture, like, strict=True)
        ]
    ).astype(np.float32)


def is_cut(before: np.ndarray, after: np.ndarray) -> bool:
    """Takes two previews."""
    poorer, richer = sorted(_without_bars(before, after), key=_contrast)
    if _contrast(poorer) < _FLAT:  # The end of a fade, or a flash that blinds. Only sudden black is a cut.
        return bool(poorer.mean() < 32 and _contrast(richer) > _SUDDEN_BLACK)
    thumbnails = _thumbnail(poorer), _thumbnail(richer)
    if np.abs(thumbnails[0] - thumbnails[1]).mean() <= 2 * _LEAST_FOR_A_PUNCH_IN:  # Most pairs need no search.
        return False
    score = cuts.cut_score(*thumbnails)
    if score > THRESHOLD:
        brighter, darker = sorted((poorer, richer), key=np.mean, reverse=True)
        is_clipped = (brighter > 250).mean() > 0.1 or (darker < 1).mean() > 0.1
        source, like = (darker, brighter) if (brighter > 250).mean() > 0.1 else (brighter, darker)
        return not is_clipped or cuts.cut_score(_thumbnail(_relit(source, like)), _thumbnail(like)) > 0.6 * THRESHOLD
    return score > _LEAST_FOR_A_PUNCH_IN and _is_punch_in(poorer, richer, score)


def _is_punch_in(first: np.ndarray, second: np.ndarray, score: float) -> bool:
    """A sudden zoom looks half like its scene, and is explained far better by enlarging one of the two."""
    for wide, close in ((first, second), (second, first)):
        target = _thumbnail(close)
        zoomed = min((_thumbnail(wide, zoom) for zoom in _ZOOMS), key=lambda each: float(np.abs(each - target).mean()))
        if cuts.cut_score(zoomed, target) < _PUNCH_IN_SHARE * score:
            return True
    return False
