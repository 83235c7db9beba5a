"""The operator and its gradients as `torch.library` ops, so that `torch.compile` knows them.

`torch.library.custom_op` would be shorter, but its first call imports the whole compiler stack.
"""

import torch
from torch import Tensor

from sepconv_lab.ops.separable.backends import load_backend
from sepconv_lab.ops.separable.window import (
    FEWEST_FEATURE_CHANNELS,
    accumulation_dtype,
    empty_kernel_like,
    is_taps_last,
    scatter_windows,
)

torch.library.define(
    "sepconv_lab::filter",
    "(Tensor[] images, Tensor[] verticals, Tensor[] horizontals, SymInt top, SymInt left,"
    " bool normalize, bool kahan, str backend) -> (Tensor, Tensor)",
)
torch.library.define(
    "sepconv_lab::kernel_gradients",
    "(Tensor image, Tensor vertical, Tensor horizontal, SymInt top, SymInt left,"
    " Tensor grad, Tensor grad_sum, str backend) -> (Tensor, Tensor)",
)
torch.library.define(
    "sepconv_lab::image_gradient",
    "(Tensor image, Tensor vertical, Tensor horizontal, SymInt top, SymInt left, Tensor grad, str backend) -> Tensor",
)


def _filter(
    images: list[Tensor],
    verticals: list[Tensor],
    horizontals: list[Tensor],
    top: int,
    left: int,
    normalize: bool,
    kahan: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    dtype = accumulation_dtype(*images, *verticals, *horizontals)
    module = load_backend(backend, images[0].device, dtype)
    if verticals[0].numel() == 0:
        return _fake_filter(images, verticals, horizontals)
    out, kernel_sum = module.forward(images, verticals, horizontals, (top, left), normalize, kahan)
    return out.contiguous(memory_format=_output_layout(images[0])), kernel_sum


def _output_layout(image: Tensor) -> torch.memory_format:
    """Planes, except for a GPU's channels-last features. The compiler must know it beforehand."""
    stays_channels_last = image.is_cuda and is_taps_last(image) and image.shape[1] >= FEWEST_FEATURE_CHANNELS
    return torch.channels_last if stays_channels_last else torch.contiguous_format


def _fake_filter(
    images: list[Tensor], verticals: list[Tensor], horizontals: list[Tensor], *_: object
) -> tuple[Tensor, Tensor]:
    batch, _taps, height, width = verticals[0].shape
    dtype = accumulation_dtype(*images, *verticals, *horizontals)
    shape = batch, images[0].shape[1], height, width
    out = torch.empty(shape, dtype=dtype, device=images[0].device, memory_format=_output_layout(images[0]))
    return out, out.new_empty(batch, 1, height, width)


def _kernel_gradients(
    image: Tensor,
    vertical: Tensor,
    horizontal: Tensor,
    top: int,
    left: int,
    grad: Tensor,
    grad_sum: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor]:
    if vertical.numel() == 0:
        return _fake_kernel_gradients(image, vertical, horizontal)
    module = load_backend(backend, image.device, grad.dtype)
    down, across = module.kernel_gradients(image, vertical, horizontal, (top, left), grad, grad_sum)
    return _like_kernel(down, vertical), _like_kernel(across, horizontal)


def _like_kernel(gradient: Tensor, kernel: Tensor) -> Tensor:
    if gradient.dtype == kernel.dtype and is_taps_last(gradient) == is_taps_last(kernel):
        return gradient
    return empty_kernel_like(kernel, kernel.dtype).copy_(gradient)


def _fake_kernel_gradients(image: Tensor, vertical: Tensor, horizontal: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return empty_kernel_like(vertical, vertical.dtype), empty_kernel_like(horizontal, horizontal.dtype)


def _image_gradient(
    image: Tensor, vertical: Tensor, horizontal: Tensor, top: int, left: int, grad: Tensor, backend: str
) -> Tensor:
    if vertical.numel() == 0:
        return grad.new_zeros(image.shape)
    windows = load_backend(backend, image.device, grad.dtype).window_gradient(vertical, horizontal, grad)
    return scatter_windows(windows, image.shape, (top, left)).contiguous()


def _fake_image_gradient(
    image: Tensor, vertical: Tensor, horizontal: Tensor, top: int, left: int, grad: Tensor, backend: str
) -> Tensor:
    return grad.new_empty(image.shape)


torch.library.impl("sepconv_lab::filter", "default", _filter)
torch.library.impl("sepconv_lab::kernel_gradients", "default", _kernel_gradients)
torch.library.impl("sepconv_lab::image_gradient", "default", _image_gradient)
torch.library.register_fake("sepconv_lab::filter", _fake_filter)
torch.library.register_fake("sepconv_lab::kernel_gradients", _fake_kernel_gradients)
torch.library.register_fake("sepconv_lab::image_gradient", _fake_image_gradient)
