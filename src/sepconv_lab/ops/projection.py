"""DAIN's flow projection: a flow that leaves a frame, turned into the one that leads back from where it lands."""

from itertools import product

import torch
from torch import Tensor

from sepconv_lab.ops.composite import operator
from sepconv_lab.ops.warp import pixel_grid


@operator
def project_flow(flow: Tensor, weight: Tensor, fill_holes: bool = True) -> Tensor:
    """Each of the four pixels around a landing gets the mean of the reversed flows, by `weight` alone."""
    height, width = flow.shape[2:]
    x, y = (pixel_grid(flow) + flow).detach().split(1, 1)
    lands = (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
    values = torch.where(lands, torch.cat([-weight * flow, weight], 1), 0).to(x.dtype).flatten(2)
    left, top = (torch.where(lands, each, 0).long() for each in (x, y))
    sums = torch.zeros_like(values)
    for i, j in product((0, 1), repeat=2):
        target = (top + i).clamp_max(height - 1) * width + (left + j).clamp_max(width - 1)
        sums.scatter_add_(2, target.flatten(2).expand_as(values), values)
    flows, total = sums.unflatten(2, (height, width)).split([2, 1], 1)
    projected = flows / torch.where(is_reached := total > 0, total, 1)
    return torch.where(is_reached, projected, _from_neighbours(projected, is_reached)) if fill_holes else projected


def _from_neighbours(flow: Tensor, is_reached: Tensor) -> Tensor:
    """The mean over the nearest reached pixels to the left and right, above and below."""
    total, count = torch.zeros_like(flow), torch.zeros_like(flow[:, :1])
    for axis, flips in product((2, 3), (False, True)):
        values, known = (each.flip(axis) if flips else each for each in (flow, is_reached))
        places = torch.arange(flow.shape[axis], device=flow.device).view(-1, *[1] * (3 - axis))
        nearest = torch.where(known, places, -1).cummax(axis).values
        values, known = values.gather(axis, nearest.clamp_min(0).expand_as(values)) * (nearest >= 0), nearest >= 0
        total, count = total + (values.flip(axis) if flips else values), count + (known.flip(axis) if flips else known)
    return total / count.clamp_min(1)
