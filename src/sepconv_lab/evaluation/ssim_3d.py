"""The SSIM of RIFE's and AMT's tables, whose window also spans the colours. torchmetrics' pads by reflection."""

import torch
import torch.nn.functional as F
from torch import Tensor

_RADIUS, _SIGMA = 5, 1.5
_C1, _C2 = 0.01**2, 0.03**2


def ssim_3d(prediction: Tensor, truth: Tensor) -> Tensor:
    """From two [B, 3, H, W] in 0..1 to [B]."""
    x = prediction - 0.5  # Centred, so that the variances lose fewer digits.
    y = truth - 0.5
    mean_x = _blur(x)
    mean_y = _blur(y)
    covariance = _blur(x * y) - mean_x * mean_y
    variances = _blur(x * x + y * y) - mean_x**2 - mean_y**2
    mean_x = mean_x + 0.5
    mean_y = mean_y + 0.5
    similarity = (
        (2 * mean_x * mean_y + _C1) * (2 * covariance + _C2) / ((mean_x**2 + mean_y**2 + _C1) * (variances + _C2))
    )
    return similarity.mean((1, 2, 3))


def _blur(volume: Tensor) -> Tensor:
    weights = (-(torch.arange(-_RADIUS, _RADIUS + 1.0) ** 2) / (2 * _SIGMA**2)).softmax(0).tolist()
    for axis in (1, 2, 3):
        padding = [_RADIUS * (axis == padded_axis) for padded_axis in (3, 3, 2, 2, 1, 1)]
        padded = F.pad(volume[:, None], padding, mode="replicate")[:, 0]
        length = volume.shape[axis]
        volume = torch.zeros_like(volume)
        for shift, weight in enumerate(weights):
            volume.add_(padded.narrow(axis, shift, length), alpha=weight)
    return volume
