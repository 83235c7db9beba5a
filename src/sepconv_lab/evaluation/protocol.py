"""The authors' scoring: clip, round to the truth's depth, score each image over its channels, then average."""

import torch
from torch import Tensor

from sepconv_lab.utils.errors import InputError

PSNR_CAP = 100.0  # For a perfect prediction, whose PSNR is infinite.
SSIM_WINDOW = 7


def scoring_device(device: torch.device) -> torch.device:
    """GPUs other than CUDA's lack the float64 of the means."""
    return device if device.type == "cuda" else torch.device("cpu")


def quantise(frames: Tensor, device: torch.device | str = "cpu", bits: int = 8) -> Tensor:
    """Floats in 0..1 to levels in 0..255, still as floats. With more than 8 bits there are levels between the whole."""
    white = 2**bits - 1
    levels = frames.detach().float().clamp(0, 1).mul_(white).round_()
    if bits != 8:
        levels /= white // 255
    return levels.to(device).contiguous()


def _mean_square(predicted: Tensor, truth: Tensor) -> Tensor:
    return (predicted - truth).square_().mean((1, 2, 3), dtype=torch.float64)


def psnr(predicted: Tensor, truth: Tensor) -> Tensor:
    """Like the other scores, from two quantised [B, 3, H, W] to [B]."""
    return (10 * torch.log10(255**2 / _mean_square(predicted, truth))).clamp_max(PSNR_CAP)


def interpolation_error(predicted: Tensor, truth: Tensor) -> Tensor:
    """Middlebury's: the root of the mean, over pixels, of the squared length of the RGB difference."""
    return (_mean_square(predicted, truth) * truth.shape[1]).sqrt()


def absolute_error(predicted: Tensor, truth: Tensor) -> Tensor:
    return (predicted - truth).abs_().mean((1, 2, 3), dtype=torch.float64)


def ssim(predicted: Tensor, truth: Tensor) -> Tensor:
    """scikit-image's default: a 7x7 box, sample covariance, and only windows that lie inside the image."""
    if min(truth.shape[2:]) < SSIM_WINDOW:
        raise InputError(
            f"SSIM needs images of at least {SSIM_WINDOW}x{SSIM_WINDOW} pixels, not {truth.shape[3]}x{truth.shape[2]}"
        )
    # With 8 bits these are whole numbers up to the last step, all below 2^31, so nothing cancels.
    is_whole = not (predicted.frac().any() or truth.frac().any())
    x = predicted.int() if is_whole else predicted.double()
    y = truth.int() if is_whole else truth.double()
    count = SSIM_WINDOW**2
    sum_x = _box_sum(x)
    sum_y = _box_sum(y)
    mean_product = sum_x * sum_y
    mean_squares = sum_x * sum_x + sum_y * sum_y
    covariance = count * _box_sum(x * y) - mean_product
    variances = count * _box_sum(x * x + y * y) - mean_squares
    c1 = (0.01 * 255 * count) ** 2
    c2 = (0.03 * 255) ** 2 * count * (count - 1)
    similarity = (2 * mean_product + c1) * (2 * covariance + c2) / ((mean_squares + c1) * (variances + c2))
    return similarity.mean((1, 2, 3), dtype=torch.float64)


def _box_sum(values: Tensor) -> Tensor:
    for axis in (2, 3):
        length = values.shape[axis] - SSIM_WINDOW + 1
        total = values.narrow(axis, 0, length) + values.narrow(axis, 1, length)
        for shift in range(2, SSIM_WINDOW):
            total += values.narrow(axis, shift, length)
        values = total
    return values


SCORES = {"psnr": psnr, "ssim": ssim, "ie": interpolation_error, "mae": absolute_error}
