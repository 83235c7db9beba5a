"""Rectangles of [B, C, H, W] maps."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

Window = tuple[slice, slice]  # Rows and columns.


def window_at(top: int, left: int, height: int, width: int) -> Window:
    return slice(top, top + height), slice(left, left + width)


def window_size(window: Window) -> tuple[int, int]:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def widened(window: Window, margin: int, height: int, width: int) -> Window:
    """By a margin on every side, as far as a map of this size goes."""
    rows, columns = window
    return (
        slice(max(rows.start - margin, 0), min(rows.stop + margin, height)),
        slice(max(columns.start - margin, 0), min(columns.stop + margin, width)),
    )


def scaled_window(window: Window, scale: float) -> Window:
    """The smallest one that covers it at that scale."""
    rows, columns = window
    return (
        slice(math.floor(rows.start * scale), math.ceil(rows.stop * scale)),
        slice(math.floor(columns.start * scale), math.ceil(columns.stop * scale)),
    )


def take(features: Tensor, window: Window, within: Window | None = None) -> Tensor:
    """A window of a map. With `within`, `features` holds only that part of the map."""
    top, left = window[0].start, window[1].start
    if within is not None:
        top -= within[0].start
        left -= within[1].start
    height, width = window_size(window)

    if torch.compiler.is_exporting():  # Unlike a slice's, the size of this is known whatever the input's is.
        return F.pad(features, (-left, left + width - features.shape[3], -top, top + height - features.shape[2]))
    if features.requires_grad and features.stride(1) == 1:
        # A slice's gradient is dense in the order of its axes, and the layer before wants it channels-last.
        pixels = features.permute(0, 2, 3, 1)
        pixels = _narrowed(pixels, 1, top, height)
        pixels = _narrowed(pixels, 2, left, width)
        return pixels.permute(0, 3, 1, 2)
    features = _narrowed(features, 2, top, height)
    return _narrowed(features, 3, left, width)


def take_rows(features: Tensor, start: int, count: int) -> Tensor:
    return _narrowed(features, 2, start, count)


def cut_to(features: Tensor, height: int, width: int, margin: int = 0) -> Tensor:
    """To that size, from `margin` pixels in."""
    return take(features, window_at(margin, margin, height, width))


def _narrowed(features: Tensor, axis: int, start: int, length: int) -> Tensor:
    if length == features.shape[axis]:  # Slicing off nothing would still cost a copy in the backward pass.
        return features
    return features.narrow(axis, start, length)


def reflected(frame: Tensor, sides: list[int]) -> Tensor:
    """Pads by reflection, or by replication if the frame is too small for that, with no branch on its size."""
    axes = []
    for length, before, after in ((frame.shape[3], *sides[:2]), (frame.shape[2], *sides[2:])):
        places = torch.arange(-before, length + after, device=frame.device)
        mirrored = length - 1 - (length - 1 - places.abs()).abs()
        axes.append((mirrored, places.clamp(0, length - 1)))
    fits = torch.cat([mirrored for mirrored, _ in axes]).amin(0) >= 0
    for length, before in ((frame.shape[3], sides[0]), (frame.shape[2], sides[2])):
        fits = fits & (torch.full((), length - before, device=frame.device) > 0)
    for axis, (mirrored, replicated) in zip((3, 2), axes, strict=True):
        frame = frame.index_select(axis, torch.where(fits, mirrored, replicated))
    return frame
