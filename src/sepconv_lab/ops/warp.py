"""Backward warping. Flows and positions are [B, 2, H, W] in pixels, x and then y, with centres on integers."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.composite import operator

_FARTHEST = 1e4  # In half widths of the image.


def pixel_grid(like: Tensor, first_row: int = 0) -> Tensor:
    """[1, 2, H, W], never in half precision."""
    options = {"device": like.device, "dtype": torch.promote_types(like.dtype, torch.float32)}
    y, x = (torch.arange(size, **options) for size in like.shape[2:])  # type: ignore[call-overload]
    return torch.stack(torch.meshgrid(x, y + first_row, indexing="xy"))[None]


def grid_sample(image: Tensor, grid: Tensor, outside: str) -> Tensor:
    if outside == "border" and image.device.type == "mps":  # Which cannot replicate the border before torch 2.13.
        edge = grid.new_tensor([1 - 1 / image.shape[3], 1 - 1 / image.shape[2]])
        grid, outside = grid.clamp(-edge, edge), "zeros"
    return F.grid_sample(image, grid, padding_mode=outside, align_corners=False)


@operator
def sample(image: Tensor, positions: Tensor, outside: str = "zeros", least_inside: float = 0.0) -> Tensor:
    """Bilinear, with `outside` as "zeros" or "border".

    The result is zero where the taps inside the image weigh less than `least_inside`. An axis of one pixel is read
    from any position.
    """
    sizes = image.shape[3], image.shape[2]
    axes = [each * 0 if size == 1 else each for each, size in zip(positions.unbind(1), sizes, strict=True)]
    grid = torch.stack([(2 * each + 1) / size - 1 for each, size in zip(axes, sizes, strict=True)], 3)
    # torch's gradient reads outside the image at a NaN, and crashes. The result is NaN there, so that it shows.
    is_lost = grid.isnan().any(3)[:, None]
    safe = grid.nan_to_num(0).clamp(-_FARTHEST, _FARTHEST)
    sampled = grid_sample(image.to(grid.dtype), safe, outside).masked_fill(is_lost, torch.nan)
    if not least_inside:
        return sampled
    x, y = (torch.minimum(each + 1, size - each).clamp(0, 1) for each, size in zip(axes, sizes, strict=True))
    return sampled * (x * y >= least_inside)[:, None]


def warp(image: Tensor, flow: Tensor, outside: str = "zeros", least_inside: float = 0.0, first_row: int = 0) -> Tensor:
    """The flow may cover only some rows, from `first_row`."""
    return sample(image, pixel_grid(flow, first_row) + flow, outside, least_inside)


def resize(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    return maps if maps.shape[2:] == size else F.interpolate(maps, size, mode="bilinear", align_corners=False)
