"""Maps on cells of 2x2 pixels, where motion is kept. It is always measured in pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.nn.upsampling import upsample
from sepconv_lab.nn.windows import take_rows
from sepconv_lab.ops.cellwise import Maps, cellwise, is_fused
from sepconv_lab.ops.warp import grid_sample

_FEWEST_FUSED = 20_000  # Values. On a CPU, a kernel takes longer to start than a few small tensor calls.


def _middles(like: Tensor, first: float, across: float = 1.0, down: float = 1.0) -> Tensor:
    """[2, h, w]: each cell's (x, y), in units that span so many pixels."""
    options = {"device": like.device, "dtype": like.dtype}
    x, y = (
        torch.linspace(first + 1 / unit, first + (2 * count - 1) / unit, count, **options)  # type: ignore[call-overload]
        for count, unit in ((like.shape[-1], across), (like.shape[-2], down))
    )
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def reached(travel: Tensor) -> Tensor:
    """[..., 2, h, w]: the (x, y) of each cell's middle, in pixels from the frame's corner, after `travel`."""
    return travel + _middles(travel, 0)


def look_up(maps: Tensor, travel: Tensor, size: tuple[int, int]) -> Tensor:
    """[N, C, h, w]: bilinear samples of [N, C, ., .] maps that span `size` pixels, after [N, 2, h, w] travel."""
    scale = torch.linspace(2 / size[1], 2 / size[0], 2, device=travel.device, dtype=travel.dtype).view(2, 1, 1)
    grid = torch.addcmul(_middles(travel, -1, size[1] / 2, size[0] / 2), travel, scale).nan_to_num_(0, 9, -9)
    return grid_sample(maps, grid.permute(0, 2, 3, 1), "border")


def to_cells(pixels: Tensor) -> Tensor:
    """The mean of each 2x2 square of the last two axes. On a CPU, `avg_pool2d` takes several times as long."""
    if not pixels.is_cpu:
        return F.avg_pool2d(pixels.flatten(0, -3), 2, ceil_mode=True).unflatten(0, pixels.shape[:-2])
    height, width = pixels.shape[-2:]
    if height % 2 or width % 2:
        pixels = F.pad(pixels.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(
            0, pixels.shape[:-2]
        )
    if is_fused(width // 2, pixels) and pixels.numel() >= 4 * _FEWEST_FUSED:
        cells = cellwise(_mean, pixels.flatten(0, -3)[:, None])
        return cells.view(*pixels.shape[:-2], *cells.shape[2:])
    rows = pixels[..., ::2, :] + pixels[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def _mean(maps: Maps) -> list[Tensor]:
    return [((maps[0][:, :1] + maps[0][:, 2:3]) + (maps[0][:, 1:2] + maps[0][:, 3:])) * 0.25]


def to_pixels(cells: Tensor, rows: slice, width: int) -> Tensor:
    """Some rows of the bilinear enlargement of [B, C, h, w]."""
    first = max(rows.start // 2 - 1, 0)
    strip = cells[:, :, first : (rows.stop + 1) // 2 + 1]
    enlarged = take_rows(upsample(strip), rows.start - 2 * first, rows.stop - rows.start)
    return enlarged if enlarged.shape[3] == width else enlarged[..., :width]


def replicate(maps: Tensor, margin: int) -> Tensor:
    return F.pad(maps.flatten(0, -3), (margin,) * 4, mode="replicate").unflatten(0, maps.shape[:-2])


def neighbourhoods(maps: Tensor, step: int) -> Tensor:
    """[N, 3, 3, h, w]: each cell and its neighbours that are `step` away, with all other axes as one."""
    return replicate(maps, step).flatten(0, -3).unfold(1, maps.shape[-2], step).unfold(2, maps.shape[-1], step)


def smooth(maps: Tensor, *steps: int) -> Tensor:
    """A [1, 2, 1] filter over the last two axes, once for each spacing of its taps."""
    for step in steps:
        if is_fused(maps.shape[-1], maps) and maps.numel() >= _FEWEST_FUSED * maps.is_cpu:
            maps = cellwise(_smoothed, neighbourhoods(maps, step)).view_as(maps)
            continue
        wide = replicate(maps, step)
        rows = (wide[..., : -2 * step, :] + wide[..., 2 * step :, :]).add_(wide[..., step:-step, :], alpha=2)
        maps = (rows[..., : -2 * step] + rows[..., 2 * step :]).add_(rows[..., step:-step], alpha=2).mul_(1 / 16)
    return maps


def _smoothed(rows: Maps) -> list[Tensor]:
    line = rows[0] + rows[2] + 2 * rows[1]
    return [(line[:, :1] + line[:, 2:] + 2 * line[:, 1:2]) * (1 / 16)]
