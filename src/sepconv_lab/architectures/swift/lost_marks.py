"""Where a reduced frame will not do: around text and lines that stand still, and are finer than its pixels.

`overlays` lifts them off where the backdrop moves as one. These are the rest, over motion that is more confused.
They are the same in both frames, the backdrop's motion does not explain them, and the new frame has lost them.
"""

import math

import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.scene import size_of
from sepconv_lab.nn.windows import Window, scaled_window, take, widened, window_at, window_size
from sepconv_lab.ops.cellwise import Maps, cellwise

TILE = 16  # Pixels of the reduced frame, as are all sizes here.
_FAINTEST = 0.2  # Summed over the colours.
_FEWEST_PIXELS, _FEWEST_IN_ALL = 2, 24  # In a tile, and in a group of tiles.
_FASTEST = 24.0


def windows_to_remake(made: Tensor, frames: Tensor, layer: Tensor, flows: Tensor) -> list[tuple[Window, Window]]:
    """Each window, and the larger one that it is made from. Together they never cost more than one whole frame.

    From the full [C, H, W] frame and its [2, C, H, W] sources, and the reduced `Scene.layer` and flows.
    """
    windows = [_with_ghosts(each, flows) for each in _lost_marks(made, frames, layer)]
    height, width = layer.shape[2:]
    if sum(math.prod(window_size(seen)) for _, seen in windows) > height * width:
        whole = window_at(0, 0, height, width)
        return [(whole, whole)]
    return windows


def _lost_marks(made: Tensor, frames: Tensor, layer: Tensor) -> list[Window]:
    scale = made.shape[2] // layer.shape[3]
    layer = F.interpolate(layer[:, :3], (made.shape[1] // 2, made.shape[2] // 2))
    lost = cellwise(_lost, made[None, :3], frames[:1, :3], frames[1:, :3], layer[:, :, None])
    counts = F.avg_pool2d(lost, TILE * scale // 2, ceil_mode=True, divisor_override=1)[0, 0].cpu() * (2 / scale)
    left_over, windows = set(map(tuple, (counts > _FEWEST_PIXELS).nonzero().tolist())), []
    while left_over:
        group = [left_over.pop()]
        for row, column in group:  # Which grows. Words have gaps between them.
            near = left_over & {(row + down, column + across) for down in range(-1, 2) for across in range(-3, 4)}
            left_over -= near
            group += near
        rows, columns = zip(*group, strict=True)
        if counts[rows, columns].sum() >= _FEWEST_IN_ALL:
            tiles = slice(min(rows), max(rows) + 1), slice(min(columns), max(columns) + 1)
            windows.append(scaled_window(tiles, TILE))
    return windows


def _with_ghosts(window: Window, flows: Tensor) -> tuple[Window, Window]:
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
