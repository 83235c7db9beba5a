"""Cost volumes. Channel (2r + 1)(dy + r) + (dx + r) is for the displacement (dx, dy). They are made a row at a time."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.composite import operator
from sepconv_lab.ops.warp import pixel_grid, sample

OBSTACLE_TO_ONNX = "torch cannot write its flow network's cost volume in ONNX for frames of any size"


@operator
def correlation(first: Tensor, second: Tensor, radius: int = 4) -> Tensor:
    """The mean over channels of first(x, y) * second(x + dx, y + dy), with zeros outside."""
    height, width = first.shape[2:]
    first, padded = first.contiguous()[:, :, None], F.pad(second, [radius] * 4).contiguous()
    rows = (padded[:, :, dy : dy + height].unfold(3, width, 1).transpose(2, 3) for dy in range(2 * radius + 1))
    return torch.cat([(first * shifted).mean(1) for shifted in rows], 1)


@operator
def bilateral_correlation(first: Tensor, second: Tensor, motion: Tensor, t: Tensor, radius: int) -> Tensor:
    """BMBC's: the cosine of the two features that a motion joins through each pixel at time t, which is [B, 1, 1, 1].

    `motion` is half the way from the first frame to the second.
    """
    first, second = (each * (each.square().sum(1, keepdim=True) + 1e-6).rsqrt() for each in (first, second))
    grid, steps = pixel_grid(motion)[:, :, None], range(-radius, radius + 1)
    costs = []
    for dy in steps:
        tried = motion[:, :, None] + grid.new_tensor([list(steps), [dy] * len(steps)])[..., None, None]
        before, after = (
            sample(features, (grid + 2 * share[..., None] * tried).flatten(2, 3), "border", 0.999)
            for features, share in ((first, -t), (second, 1 - t))
        )
        costs.append((before * after).sum(1).unflatten(1, (len(steps), -1)))
    return torch.cat(costs, 1)
