"""Keeps a few pixels from derailing a training with normalised kernels. This is ours, and not the paper's.

A pixel is divided by the sum of its weights, so its gradient grows with the inverse square of that sum. Where the
weights nearly cancel, one pixel can outweigh a whole batch. The guard scales such a pixel's gradient by the square of
its share, which cancels that growth. It changes no value, and no gradient of any other pixel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

HEALTHY_SHARE = 0.2


@torch.no_grad()
def separable_share(verticals: Sequence[Tensor], horizontals: Sequence[Tensor]) -> Tensor:
    """The sum of each pixel's weights over the sum of their magnitudes: [B, 1, H, W], from [B, K, H, W] kernels."""
    total = magnitude = torch.zeros(())
    for vertical, horizontal in zip(verticals, horizontals, strict=True):
        total = total + _tap_sum(vertical) * _tap_sum(horizontal)
        magnitude = magnitude + _tap_sum(vertical.abs()) * _tap_sum(horizontal.abs())
    return total / magnitude


def _tap_sum(kernel: Tensor) -> Tensor:
    return kernel.sum(1, keepdim=True, dtype=torch.promote_types(kernel.dtype, torch.float32))


def guarded(made: Tensor, share: Tensor) -> Tensor:
    """`made` itself, whose gradient is scaled by min(1, |share| / 0.2)²."""
    weight = (share.detach().nan_to_num(1) / HEALTHY_SHARE).square().clamp_max(1)  # Kernels of zeros are not divided.
    return torch.lerp(made.detach(), made, weight.to(made.dtype))
