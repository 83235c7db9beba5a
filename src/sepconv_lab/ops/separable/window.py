"""What all backends agree on: where a pixel's window lies, and how its sum is normalised."""

import torch
from torch import Tensor

# Tap (i, j) of output pixel (y, x) reads image[clamp(top + y + i), clamp(left + x + j)].
Origin = tuple[int, int]  # (top, left)

# A kernel sum of smaller magnitude is replaced by 1, as in the released SepConv++.
SMALLEST_DIVISOR = 0.01

# From so many channels on, an image is taken for features, which a GPU multiplies as exactly as torch's matmul.
# Fewer are colours, and always keep float32's precision.
FEWEST_FEATURE_CHANNELS = 16


def accumulation_dtype(*tensors: Tensor) -> torch.dtype:
    return torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32


def guarded_divisor(kernel_sum: Tensor) -> Tensor:
    return torch.where(kernel_sum.abs() < SMALLEST_DIVISOR, 1.0, kernel_sum)


def clamped_range(start: int, length: int, size: int, device: torch.device) -> Tensor:
    return torch.arange(start, start + length, device=device).clamp_(0, size - 1)


def gather_windows(image: Tensor, kernel: Tensor, origin: Origin) -> Tensor:
    """The [B, C, H+K-1, W+K-1] pixels that kernels of shape [B, K, H, W] read."""
    taps = kernel.shape[1]
    for axis, start in zip((2, 3), origin, strict=True):
        length = kernel.shape[axis] + taps - 1
        if (start, length) != (0, image.shape[axis]):
            image = image.index_select(axis, clamped_range(start, length, image.shape[axis], image.device))
    return image


def scatter_windows(windows: Tensor, shape: torch.Size, origin: Origin) -> Tensor:
    """The adjoint of `gather_windows`: a border pixel collects the gradient of all its copies."""
    for axis, start in zip((2, 3), origin, strict=True):
        if (start, windows.shape[axis]) != (0, shape[axis]):
            folded = windows.new_zeros(*windows.shape[:axis], shape[axis], *windows.shape[axis + 1 :])
            sources = clamped_range(start, windows.shape[axis], shape[axis], windows.device)
            windows = folded.index_add_(axis, sources, windows)
    return windows


def is_taps_last(kernel: Tensor) -> bool:
    return kernel.shape[1] > 1 and kernel.stride(1) == 1 and kernel.stride(3) != 1


def empty_kernel_like(kernel: Tensor, dtype: torch.dtype) -> Tensor:
    """A dense gradient in the kernel's own layout, so that the convolution before it need not reorder it."""
    layout = torch.channels_last if is_taps_last(kernel) else torch.contiguous_format
    return torch.empty(kernel.shape, dtype=dtype, device=kernel.device, memory_format=layout)


def dense_strides(maps: Tensor) -> tuple[int, int]:
    """Returns the strides between the channels and between the pixels of `empty_kernel_like(maps)`."""
    if is_taps_last(maps):
        return 1, maps.shape[1]
    return maps.shape[2] * maps.shape[3], 1
