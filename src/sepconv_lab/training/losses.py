"""The built-in losses, of a prediction and its truth, [B, 3, H, W]."""

from pathlib import Path
from typing import Annotated

import torch
import torch.nn.functional as F
from annotated_types import Ge
from torch import Tensor, nn

from sepconv_lab.evaluation import lpips
from sepconv_lab.utils.errors import InputError

_SMALL_ERROR = 0.005


def l1(prediction: Tensor, truth: Tensor, border: Annotated[int, Ge(0)] = 0) -> Tensor:
    """Without so many pixels on every side."""
    if not border:
        return F.l1_loss(prediction, truth)
    if 2 * border >= min(truth.shape[2:]):
        raise InputError(f"loss.border={border} leaves nothing of a crop of {min(truth.shape[2:])}")
    return (prediction - truth)[:, :, border:-border, border:-border].abs().mean()


class Lpips(nn.Module):
    """L1, plus `weight` times the LPIPS of scoring. `weights` is a file of AlexNet's, which is otherwise downloaded."""

    def __init__(self, weight: Annotated[float, Ge(0)] = 0.1, weights: Path | None = None) -> None:
        super().__init__()
        self.weight = weight
        self.distance = lpips.Lpips(weights)

    def forward(self, prediction: Tensor, truth: Tensor) -> dict[str, Tensor]:
        return {"l1": l1(prediction, truth), "distance": self.weight * self.distance(prediction, truth).mean()}


def log_mse(prediction: Tensor, truth: Tensor) -> Tensor:
    """Like PSNR, it gives every crop the same say, until its error is small. Its size is close to L1's."""
    error = (prediction - truth).square().mean((1, 2, 3))
    return _mean_log(error)


def _mean_log(squared_errors: Tensor) -> Tensor:
    return squared_errors.div(_SMALL_ERROR**2).log1p().mean() * _SMALL_ERROR


def sharp_psnr(prediction: Tensor, truth: Tensor, texture: float = 0.4) -> Tensor:
    """`log_mse` of the colours' error and of the error in how much fine detail there is, wherever exactly it lies.

    Blur lowers the first where a model is unsure, and raises the second.
    """
    error = (prediction - truth).square().mean((1, 2, 3))
    error = error + texture * (_detail(prediction) - _detail(truth)).square().mean((1, 2, 3))
    return _mean_log(error)


def _detail(image: Tensor) -> Tensor:
    """The root mean square of the brightness's slope, across and down, in squares of 4 pixels."""
    grey = image.mean(1, keepdim=True)
    slopes = torch.cat([grey.diff(dim=3)[:, :, 1:], grey.diff(dim=2)[:, :, :, 1:]], 1)
    return (F.avg_pool2d(slopes.square(), 4, ceil_mode=True) + _SMALL_ERROR**2 / 4).sqrt()


def charbonnier(prediction: Tensor, truth: Tensor, epsilon: float = 1e-3) -> Tensor:
    return ((prediction - truth).square() + epsilon**2).sqrt().mean()


def sharp_charbonnier(prediction: Tensor, truth: Tensor) -> Tensor:
    return charbonnier(prediction, truth, 1e-6)


def laplacian(prediction: Tensor, truth: Tensor) -> Tensor:
    """L1 on five levels of the Laplacian pyramid, each counting twice the one before for every value."""
    levels = laplacian_pyramid(prediction - truth)  # It is linear.
    return torch.stack([2**n * level.abs().sum() for n, level in enumerate(levels)]).sum() / truth.numel()


def laplacian_pyramid(image: Tensor, count: int = 5) -> list[Tensor]:
    levels = []
    for _ in range(count - 1):
        smaller = _blurred(image)[:, :, ::2, ::2]
        levels.append(image - expanded(smaller, image))
        image = smaller
    return [*levels, image]


def expanded(smaller: Tensor, like: Tensor) -> Tensor:
    spread = smaller.new_zeros(*smaller.shape[:2], 2 * smaller.shape[2], 2 * smaller.shape[3])
    spread[:, :, ::2, ::2] = smaller
    return 4 * _blurred(spread)[:, :, : like.shape[2], : like.shape[3]]


def _blurred(image: Tensor) -> Tensor:
    """By (1, 4, 6, 4, 1) / 16, which is four means of two."""
    image = F.pad(image, [2] * 4, "reflect" if min(image.shape[2:]) > 2 else "replicate")
    for _ in range(4):
        image = F.avg_pool2d(image, 2, 1)
    return image
