"""The operator in plain PyTorch, for any device and dtype. Every backend has these three functions.

One multiply-add per tap, on shifted views, so that memory stays at the size of the image.
"""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from sepconv_lab.ops.separable.window import (
    Origin,
    accumulation_dtype,
    empty_kernel_like,
    gather_windows,
    guarded_divisor,
)


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
    kahan: bool,
) -> tuple[Tensor, Tensor]:
    """The filtered images added up, [B, C, H, W], and the sum of their kernels, [B, 1, H, W]."""
    dtype = accumulation_dtype(*images, *verticals, *horizontals)
    batch, taps, height, width = verticals[0].shape
    total = images[0].new_zeros(batch, images[0].shape[1], height, width, dtype=dtype)
    lost = torch.zeros_like(total)
    kernel_sum = total.new_zeros(batch, 1, height, width)
    for image, vertical, horizontal in zip(images, verticals, horizontals, strict=True):
        windows = gather_windows(image, vertical, origin).to(dtype).contiguous()
        vertical, horizontal = vertical.to(dtype).contiguous(), horizontal.to(dtype).contiguous()
        kernel_sum += vertical.sum(1, keepdim=True) * horizontal.sum(1, keepdim=True)
        for i in range(taps):
            row = torch.zeros_like(total)
            for j in range(taps):
                row.addcmul_(windows[:, :, i : i + height, j : j + width], horizontal[:, j, None])
            term = row * vertical[:, i, None] - lost
            previous, total = total, total + term
            if kahan:
                lost = (total - previous) - term
    return (total / guarded_divisor(kernel_sum) if normalize else total), kernel_sum


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    """Gradients of one image's kernels, given those of the undivided output and of the kernel sum."""
    _, taps, height, width = vertical.shape
    windows = gather_windows(image, vertical, origin).to(grad.dtype).contiguous()
    grad_vertical = empty_kernel_like(vertical, grad.dtype).zero_()
    grad_horizontal = empty_kernel_like(horizontal, grad.dtype).zero_()
    for i, j in product(range(taps), repeat=2):
        grad_weight = (windows[:, :, i : i + height, j : j + width] * grad).sum(1) + grad_sum[:, 0]
        grad_vertical[:, i] += grad_weight * horizontal[:, j]
        grad_horizontal[:, j] += grad_weight * vertical[:, i]
    return grad_vertical, grad_horizontal


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    """Gradient of the [B, C, H+K-1, W+K-1] pixels that the kernels read."""
    batch, taps, height, width = vertical.shape
    windows = grad.new_zeros(batch, grad.shape[1], height + taps - 1, width + taps - 1)
    for i in range(taps):
        row = grad * vertical[:, i, None]
        for j in range(taps):
            windows[:, :, i : i + height, j : j + width] += row * horizontal[:, j, None]
    return windows
