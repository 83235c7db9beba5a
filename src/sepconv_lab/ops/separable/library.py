"""The operator and its gradients as `torch.library` ops, so that `torch.compile` knows them.

`torch.library.custom_op` would be shorter, but its first call imports the whole compiler stack.
"""

import torch
from torch import Tensor

from sepconv_lab.ops.separable import flops
from sepconv_lab.ops.separable.backends import load_backend
from sepconv_lab.ops.separable.window import (
    accumulation_dtype,
    empty_kernel_like,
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
    return module.forward(images, verticals, horizontals, (top, left), normalize, kahan)


def _fake_filter(
    images: list[Tensor], verticals: list[Tensor], horizontals: list[Tensor], *_: object
) -> tuple[Tensor, Tensor]:
    batch, _taps, height, width = verticals[0].shape
    dtype = accumulation_dtype(*images, *verticals, *horizontals)
    out = images[0].new_empty(batch, images[0].shape[1], height, width, dtype=dtype)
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
        return _fake_kernel_gradients(image, vertical, horizontal, top, left, grad)
    module = load_backend(backend, image.device, grad.dtype)
    return module.kernel_gradients(image, vertical, horizontal, (top, left), grad, grad_sum)


def _fake_kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, top: int, left: int, grad: Tensor, *_: object
) -> tuple[Tensor, Tensor]:
    return empty_kernel_like(vertical, grad.dtype), empty_kernel_like(horizontal, grad.dtype)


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
flops.register()
