"""The built-in losses, of a prediction and its truth, [B, 3, H, W]."""

import torch.nn.functional as F
from torch import Tensor

_SMALL_ERROR = 0.005


def l1(prediction: Tensor, truth: Tensor) -> Tensor:
    return F.l1_loss(prediction, truth)


def log_mse(prediction: Tensor, truth: Tensor) -> Tensor:
    """Like PSNR, it gives every crop the same say, until its error is small. Its size is close to L1's."""
    return (prediction - truth).square().mean((1, 2, 3)).div(_SMALL_ERROR**2).log1p().mean() * _SMALL_ERROR
