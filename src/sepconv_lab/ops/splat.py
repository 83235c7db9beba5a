"""Forward warping: each pixel is sent along its flow, as in Niklaus and Liu's softmax splatting."""

from itertools import product

import torch
from torch import Tensor

from sepconv_lab.ops.composite import operator
from sepconv_lab.ops.warp import pixel_grid


@operator
def splat(image: Tensor, flow: Tensor) -> Tensor:
    """Each pixel is added to the four around where it lands, with bilinear weights. What lands outside is dropped."""
    height, width = image.shape[2:]
    landed = pixel_grid(flow) + flow
    x, y = torch.where(landed.isfinite().all(1, keepdim=True), landed, -2).flatten(2).split(1, 1)
    left, top = x.detach().floor(), y.detach().floor()
    across, down = (1 - (x - left), x - left), (1 - (y - top), y - top)
    values = image.to(landed.dtype).flatten(2)
    total = torch.zeros_like(values)
    for i, j in product((0, 1), repeat=2):
        row, column = (top + i).clamp(0, height - 1), (left + j).clamp(0, width - 1)
        weight = down[i] * across[j] * ((row == top + i) & (column == left + j))
        total.scatter_add_(2, (row.long() * width + column.long()).expand_as(values), values * weight)
    return total.unflatten(2, (height, width))


def soft_splat(image: Tensor, flow: Tensor, importance: Tensor) -> Tensor:
    """Where pixels meet, each counts by e to its importance. Holes stay zero."""
    weight = importance.to(torch.promote_types(importance.dtype, torch.float32)).exp()
    return splat(image * weight, flow) / (splat(weight, flow) + 1e-7)
