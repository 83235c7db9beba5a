"""Maps on cells of 2x2 pixels, where motion is kept. It is always measured in pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.nn.layers import take_rows, upsample
from sepconv_lab.ops.warp import grid_sample


def reached(travel: Tensor) -> Tensor:
    """[..., 2, h, w]: the (x, y) of each cell's middle, in pixels from the frame's corner, after `travel`."""
    x, y = (torch.arange(count, device=travel.device) * 2.0 + 1 for count in travel.shape[:-3:-1])
    return travel + torch.stack(torch.meshgrid(x, y, indexing="xy"))


def look_up(maps: Tensor, travel: Tensor, size: tuple[int, int]) -> Tensor:
    """[N, C, h, w]: bilinear samples of [N, C, ., .] maps that span `size` pixels, after [N, 2, h, w] travel."""
    grid = (
        reached(travel).mul_(travel.new_tensor([2 / size[1], 2 / size[0]]).view(2, 1, 1)).sub_(1).nan_to_num_(0, 9, -9)
    )
    return grid_sample(maps, grid.permute(0, 2, 3, 1), "border")


def to_cells(pixels: Tensor) -> Tensor:
    """The mean of each 2x2 square of the last two axes. On a CPU, `avg_pool2d` takes several times as long."""
    height, width = pixels.shape[-2:]
    if height % 2 or width % 2:
        pixels = F.pad(pixels.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(
            0, pixels.shape[:-2]
        )
    rows = pixels[..., ::2, :] + pixels[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def to_pixels(cells: Tensor, rows: slice, width: int) -> Tensor:
    """Some rows of the bilinear enlargement of [B, C, h, w]."""
    first = max(rows.start // 2 - 1, 0)
    strip = cells[:, :, first : (rows.stop + 1) // 2 + 1]
    enlarged = take_rows(upsample(strip), rows.start - 2 * first, rows.stop - rows.start)
    return enlarged if enlarged.shape[3] == width else enlarged[..., :width]


def replicate(maps: Tensor, margin: int) -> Tensor:
    return F.pad(maps.flatten(0, -3), (margin,) * 4, mode="replicate").unflatten(0, maps.shape[:-2])


def smooth(maps: Tensor, *steps: int) -> Tensor:
    """A [1, 2, 1] filter over the last two axes, once for each spacing of its taps."""
    for step in steps:
        wide = replicate(maps, step)
        rows = (wide[..., : -2 * step, :] + wide[..., 2 * step :, :]).add_(wide[..., step:-step, :], alpha=2)
        maps = (rows[..., : -2 * step] + rows[..., 2 * step :]).add_(rows[..., step:-step], alpha=2).mul_(1 / 16)
    return maps
