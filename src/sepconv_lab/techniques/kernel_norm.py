"""Kernel normalisation (section 3.4): the filtered frames are divided by a filtered mask of ones.

That mask equals sum(vertical) * sum(horizontal), added over both frames, so the operator needs no extra
channel for it and divides as it goes (`synthesize(normalize=True)`). This is the same division on the
weights themselves, for looking at them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sepconv_lab.ops.separable.window import guarded_divisor


def pixel_weights(kernels: Sequence[Tensor], y: int, x: int, normalize: bool) -> Tensor:
    """[B, frame, K, K]: the weights that make one output pixel."""
    vertical, horizontal = torch.stack([kernel[:, :, y, x] for kernel in kernels], 1).float().chunk(2, 1)
    weights = vertical[..., :, None] * horizontal[..., None, :]
    return weights / guarded_divisor(weights.sum((1, 2, 3), keepdim=True)) if normalize else weights
