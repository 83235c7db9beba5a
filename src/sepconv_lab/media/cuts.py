"""Tells a hard cut from fast motion: after a cut, no motion explains one frame by the other.

`is_cut` decides which triplets of a clip are trained on, and so runs' names: it must not change.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

CUT_THRESHOLD = 0.34

_ROWS, _COLUMNS, _BLOCK, _REACH = 48, 64, 8, 3
THUMBNAIL_SIZE = (_COLUMNS, _ROWS)
_CONTRAST_FLOOR = 8.0  # In 8-bit levels: keeps the noise of a flat frame from being magnified into content.


def thumbnail(rgb: np.ndarray) -> np.ndarray:
    """From [H, W, 3] uint8. Brightness and contrast are taken out, so that a flash or a fade is no cut."""
    image = Image.fromarray(rgb).resize((_COLUMNS, _ROWS), Image.Resampling.BILINEAR, reducing_gap=2.0)
    small = np.ascontiguousarray(np.asarray(image, np.float32).transpose(2, 0, 1))
    small -= small.mean((1, 2), keepdims=True)
    return small / (small.std() + _CONTRAST_FLOOR)


def is_cut(before: np.ndarray, after: np.ndarray) -> bool:
    """Takes two thumbnails. Most pairs are settled with no search, which could only lower their score."""
    return bool(np.abs(before - after).mean() > CUT_THRESHOLD and cut_score(before, after) > CUT_THRESHOLD)


def cut_score(before: np.ndarray, after: np.ndarray) -> float:
    """The difference that is left once each block has found its best match, in the worse direction."""
    pan = _pan(before, after)
    return min(
        max(_unexplained(before, after, dy, dx), _unexplained(after, before, -dy, -dx)) for dy, dx in {(0, 0), pan}
    )


def _pan(before: np.ndarray, after: np.ndarray) -> tuple[int, int]:
    """The shift of the whole frame, up to a third of it, by phase correlation."""
    taper = np.outer(np.hanning(_ROWS), np.hanning(_COLUMNS)) ** 0.5
    cross = (np.fft.rfft2(after * taper) * np.fft.rfft2(before * taper).conj()).sum(0)
    match = np.fft.fftshift(np.fft.irfft2(cross / (np.abs(cross) + 1e-6)))
    rows, columns = _ROWS // 3, _COLUMNS // 3
    near = match[_ROWS // 2 - rows : _ROWS // 2 + rows + 1, _COLUMNS // 2 - columns : _COLUMNS // 2 + columns + 1]
    y, x = np.unravel_index(near.argmax(), near.shape)
    return int(y) - rows, int(x) - columns


def _unexplained(source: np.ndarray, target: np.ndarray, dy: int, dx: int) -> float:
    rows, columns = (_ROWS - abs(dy)) // _BLOCK * _BLOCK, (_COLUMNS - abs(dx)) // _BLOCK * _BLOCK
    source = source[:, max(-dy, 0) :, max(-dx, 0) :][:, :rows, :columns]
    target = target[:, max(dy, 0) :, max(dx, 0) :][:, :rows, :columns]
    if dy or dx:  # A pan changes each frame's statistics, but not those of the part that they share.
        target = (target - target.mean((1, 2), keepdims=True)) + source.mean((1, 2), keepdims=True)
    padded = np.pad(target, ((0, 0), (_REACH, _REACH), (_REACH, _REACH)), "edge")
    differences = np.abs(sliding_window_view(padded, (rows, columns), (1, 2)) - source[:, None, None]).mean(0)
    by_block = differences.reshape(-1, rows // _BLOCK, _BLOCK, columns // _BLOCK, _BLOCK).mean(2).mean(-1)
    return float(by_block.min(0).mean())
