"""Making a large frame a few rows at a time, so that its intermediate maps never exist whole."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Window = tuple[slice, slice]  # Rows and columns.


def in_strips(make: Callable[[slice], Tensor], height: int, step: int, reach: int = 0) -> Tensor:
    """`make(rows)` for all rows, `step` at a time. An output row depends on `reach` rows either side."""
    if torch.compiler.is_exporting() or height <= step:
        return make(slice(0, height))
    strips = []
    for first in range(0, height, step):
        start = max(first - reach, 0)
        strips.append(make(slice(start, min(first + step + reach, height)))[:, :, first - start : first - start + step])
    return torch.cat(strips, 2)


def frame_in_strips(make: Callable[[slice], Tensor], like: Tensor, reach: int, pixels: int = 1 << 18) -> Tensor:
    """In strips of about so many pixels."""
    return in_strips(make, like.shape[2], max(4 * reach, 32, pixels // max(like.shape[0] * like.shape[3], 1)), reach)


def widened(window: Window, margin: int, height: int, width: int) -> Window:
    rows, columns = window
    return (
        slice(max(rows.start - margin, 0), min(rows.stop + margin, height)),
        slice(max(columns.start - margin, 0), min(columns.stop + margin, width)),
    )


def scaled_window(window: Window, scale: float) -> Window:
    """The smallest one that covers it."""
    rows, columns = (slice(math.floor(each.start * scale), math.ceil(each.stop * scale)) for each in window)
    return rows, columns


def take(features: Tensor, window: Window, within: Window | None = None) -> Tensor:
    """A window of a map, or of the part of it that is `within`. Slicing off nothing would cost a copy in backward."""
    if features.requires_grad and features.stride(1) == 1:
        # A slice's gradient is dense in the order of its axes, and the layer before wants it channels-last.
        return _narrowed(features.permute(0, 2, 3, 1), (1, 2), window, within).permute(0, 3, 1, 2)
    return _narrowed(features, (2, 3), window, within)


def _narrowed(features: Tensor, axes: tuple[int, int], window: Window, within: Window | None) -> Tensor:
    for axis, wanted, held in zip(axes, window, within or (slice(0, 0),) * 2, strict=True):
        if wanted.stop - wanted.start != features.shape[axis]:
            features = features.narrow(axis, wanted.start - held.start, wanted.stop - wanted.start)
    return features
