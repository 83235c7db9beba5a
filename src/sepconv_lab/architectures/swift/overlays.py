"""Where a reduced frame will not do: around text and lines that stand still, and are finer than its pixels.

They are the same in both frames, the backdrop's motion does not explain them, and the new frame has lost them.
"""

import math

import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.scene import size_of
from sepconv_lab.nn.windows import Window, scaled_window, take, widened
from sepconv_lab.ops.cellwise import Maps, cellwise

TILE = 16  # Pixels of the reduced frame, as are all sizes here.
_FAINTEST = 0.2  # Summed over the colours.
_FEWEST_PIXELS, _FEWEST_IN_ALL = 2, 24  # In a tile, and in a group of tiles.
_FASTEST = 24.0
_MOST_WINDOWS, _MOST_SHARE = 4, 0.25  # Of the frame, which bounds the time.


def lost_overlays(made: Tensor, frames: Tensor, layer: Tensor) -> list[Window]:
    """From the full [C, H, W] frame and its [2, C, H, W] sources, and the reduced `Scene.layer`. Worst first."""
    scale = made.shape[2] // layer.shape[3]
    layer = F.interpolate(layer[:, :3], (made.shape[1] // 2, made.shape[2] // 2))
    lost = cellwise(_lost, made[None, :3], frames[:1, :3], frames[1:, :3], layer[:, :, None])
    counts = F.avg_pool2d(lost, TILE * scale // 2, ceil_mode=True, divisor_override=1)[0, 0].cpu() * (2 / scale)
    left_over, groups = set(map(tuple, (counts > _FEWEST_PIXELS).nonzero().tolist())), []
    while left_over:
        group = [left_over.pop()]
        for row, column in group:  # Which grows. Words have gaps between them.
            near = left_over & {(row + down, column + across) for down in range(-1, 2) for across in range(-3, 4)}
            left_over -= near
            group += near
        rows, columns = zip(*group, strict=True)
        groups.append((float(counts[rows, columns].sum()), min(rows), max(rows) + 1, min(columns), max(columns) + 1))
    windows, spare = [], _MOST_SHARE * counts.numel()
    for count, top, bottom, left, right in sorted(groups, reverse=True):
        if count >= _FEWEST_IN_ALL and (area := (bottom - top) * (right - left)) <= spare:
            windows.append((slice(top * TILE, bottom * TILE), slice(left * TILE, right * TILE)))
            spare -= area
    return windows[:_MOST_WINDOWS]


def with_ghosts(window: Window, flows: Tensor) -> tuple[Window, Window]:
    """An overlay leaves ghosts half of the motion away. The window that holds them, and the one they are made from."""
    size = 2 * flows.shape[2], 2 * flows.shape[3]
    speed = float(take(flows, scaled_window(widened(window, 0, *size), 0.5)).abs().nan_to_num().amax())
    reach = 2 * math.ceil(min(speed, _FASTEST) / 2)
    kept = widened(window, reach + 4, *size)
    return kept, widened(kept, reach + 8, *size)


def _lost(made: Maps, first: Maps, last: Maps, layer: Maps) -> list[Tensor]:
    """How many of a cell's pixels are."""
    change, gap = (size_of([a - b for a, b in zip(first, other, strict=True)]) for other in (last, made))
    fineness = size_of([each - each.sum(1, keepdim=True) * 0.25 for each in first])
    strength = gap.minimum(2 * size_of(layer)).minimum(2 * fineness) - 6 * change
    return [(strength * (2 / _FAINTEST) - 1).clamp_min(0).clamp_max(1).sum(1, keepdim=True)]
