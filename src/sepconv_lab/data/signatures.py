"""A few numbers that stand for a frame, and stay nearly the same when it is resized or compressed again."""

import numpy as np

from sepconv_lab.media import cuts

_CELL = 4  # Pixels of a thumbnail that become one number.
LENGTH = cuts.THUMBNAIL_SIZE[0] * cuts.THUMBNAIL_SIZE[1] // _CELL**2
DTYPE = np.float16


def in_8_bits(frame: np.ndarray) -> np.ndarray:
    """To judge a frame's content by. A camera's 12 bits are often stored as the low ones of 16."""
    if frame.dtype == np.uint8:
        return frame
    used_bits = max(int(frame.max()).bit_length(), 10)
    if used_bits > 12:  # It is only dark.
        used_bits = 16
    return (frame >> (used_bits - 8)).astype(np.uint8)


def of_thumbnail(thumbnail: np.ndarray) -> np.ndarray:
    grey = thumbnail.mean(0)
    cells = grey.reshape(len(grey) // _CELL, _CELL, -1, _CELL)
    return cells.mean((1, 3)).ravel().astype(DTYPE)


def of_frames(frames: np.ndarray) -> np.ndarray:
    """From [frame, H, W, 3] whole numbers to [frame, LENGTH]."""
    return np.stack([of_thumbnail(cuts.thumbnail(in_8_bits(frame))) for frame in frames])
