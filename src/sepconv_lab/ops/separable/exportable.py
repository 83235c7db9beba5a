"""`portable`'s banded products with no strides, strips or branches on size, so that one graph serves every frame."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.separable.portable import SIDE
from sepconv_lab.ops.separable.window import guarded_divisor


def synthesize(
    frames: Sequence[Tensor], verticals: Sequence[Tensor], horizontals: Sequence[Tensor], normalize: bool
) -> Tensor:
    batch, channels, height, width = frames[0].shape
    down, across = (height + SIDE - 1) // SIDE, (width + SIDE - 1) // SIDE
    filtered, sums = [], []
    for frame, vertical, horizontal in zip(frames, verticals, horizontals, strict=True):
        sums.append(vertical.sum(1, keepdim=True) * horizontal.sum(1, keepdim=True))
        by_row = _banded(_tiles(vertical, down, across).transpose(1, 2)).transpose(1, 2).flatten(1, 2)
        by_column = _banded(_tiles(horizontal, down, across)).flatten(1, 2)
        # One channel at a time, which takes a third of the memory.
        windows = (_windows(frame[:, channel], vertical.shape[1], down, across) for channel in range(channels))
        filtered.append(torch.stack([(by_column.bmm(each.mT) * by_row).sum(2) for each in windows], 1))
    tiles = sum(filtered[1:], filtered[0]).reshape(batch, down, across, channels, SIDE, SIDE)
    out = tiles.permute(0, 3, 1, 4, 2, 5).reshape(batch, channels, down * SIDE, across * SIDE)
    out = F.pad(out, (0, width - across * SIDE, 0, height - down * SIDE))
    return out / guarded_divisor(sum(sums[1:], sums[0])) if normalize else out


def _tiles(kernel: Tensor, down: int, across: int) -> Tensor:
    """[tile, row, column, K]."""
    batch, taps, height, width = kernel.shape
    padded = F.pad(kernel, (0, across * SIDE - width, 0, down * SIDE - height))
    return padded.reshape(batch, taps, down, SIDE, across, SIDE).permute(0, 2, 4, 3, 5, 1).reshape(-1, SIDE, SIDE, taps)


def _banded(taps: Tensor) -> Tensor:
    """Shifts the nth of the eight by n: rows that are one too long, read back at the right length, slide."""
    span = taps.shape[3] + SIDE - 1
    return F.pad(taps, (0, SIDE)).flatten(2)[:, :, : SIDE * span].reshape(-1, SIDE, SIDE, span)


def _windows(plane: Tensor, taps: int, down: int, across: int) -> Tensor:
    """[tile, S, S], of [B, H, W] with its border replicated."""
    (batch, height, width), span = plane.shape, taps + SIDE - 1
    for axis, tiles, size in ((2, across, width), (1, down, height)):
        starts = torch.arange(tiles, device=plane.device)[:, None] * SIDE - taps // 2
        plane = plane.index_select(
            axis, (starts + torch.arange(span, device=plane.device)).clamp(0, size - 1).flatten()
        )
    return plane.reshape(batch, down, span, across, span).transpose(2, 3).reshape(-1, span, span)
