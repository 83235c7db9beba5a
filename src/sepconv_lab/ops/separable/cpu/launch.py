"""Brings tensors into a form that the compiled kernels read, and launches them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.separable.cpu.backward_kernels import kernel_gradients_kernel, window_gradient_kernel
from sepconv_lab.ops.separable.cpu.forward_kernel import forward_kernel
from sepconv_lab.ops.separable.cpu.sign_kernel import GROUP, SignVariant, sign_gradients_kernel
from sepconv_lab.ops.separable.cpu.variant import Variant
from sepconv_lab.ops.separable.window import Origin, accumulation_dtype, empty_kernel_like, is_taps_last

_FEWEST_SIGNS = 32  # Channels. With fewer, the table saves less than its vectors along the taps cost.


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
    kahan: bool,
) -> tuple[Tensor, Tensor]:
    dtype = accumulation_dtype(*images, *verticals, *horizontals)
    batch, taps, height, width = verticals[0].shape
    channels, taps_last = images[0].shape[1], _taps_last(*verticals, *horizontals)
    options = len(images), taps_last, normalize, kahan, _is_wide(images[0])
    variant = Variant(runtime.host_processor(), dtype.itemsize, taps, channels, *options)
    out = runtime.empty((batch, channels, height, max(width, variant.lanes)), dtype)
    kernel_sum = out.new_empty(batch, 1, *out.shape[2:])
    operands = []
    for image, *kernels in zip(images, verticals, horizontals, strict=True):
        operands += [_planar(image.to(dtype)), *(_readable(kernel.to(dtype), variant) for kernel in kernels)]
    runtime.run(forward_kernel, variant, [*_geometry(variant, out, images[0], origin), out, kernel_sum, *operands])
    if width < variant.lanes:
        return out[..., :width].contiguous(), kernel_sum[..., :width].contiguous()
    return out, kernel_sum


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    dtype, taps_last = grad.dtype, _taps_last(vertical, horizontal)
    if taps_last and (found := _gradients_from_signs(image, vertical, horizontal, origin, grad, grad_sum)):
        return found
    variant = Variant(
        runtime.host_processor(),
        dtype.itemsize,
        vertical.shape[1],
        image.shape[1],
        taps_last=taps_last,
        wide=_is_wide(image),
    )
    kernels = [_readable(kernel.to(dtype), variant) for kernel in (vertical, horizontal)]
    grads = [_planar(_widen(tensor, variant.lanes)) for tensor in (grad, grad_sum)]
    outputs = [runtime.empty(kernel.shape, dtype, taps_last) for kernel in kernels]
    geometry = _geometry(variant, kernels[0], image, origin)
    runtime.run(kernel_gradients_kernel, variant, [*geometry, _planar(image.to(dtype)), *kernels, *grads, *outputs])
    return _shaped_like(outputs[0], vertical), _shaped_like(outputs[1], horizontal)


def _gradients_from_signs(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor] | None:
    """None unless `grad` is that of an L1 loss on many channels."""
    variant = SignVariant(
        runtime.host_processor(), grad.dtype.itemsize, vertical.shape[1], image.shape[1], taps_last=True
    )
    if (
        variant.channels < _FEWEST_SIGNS
        or variant.channels % GROUP
        or grad.shape[3] < variant.lanes
        or not grad.numel()
    ):
        return None
    sizes = grad[0, :, 0, 0].abs()
    if not ((sizes == sizes.max()) | (sizes == 0)).all():  # The kernel checks every pixel, but this is quicker.
        return None
    kernels = [_readable(kernel.to(grad.dtype), variant) for kernel in (vertical, horizontal)]
    outputs = [runtime.empty(kernel.shape, grad.dtype, channels_last=True) for kernel in kernels]
    misfit = grad.new_empty(grad_sum.shape)
    operands = _planar(image.to(grad.dtype)), *kernels, _planar(grad), grad_sum, *outputs, misfit
    runtime.run(sign_gradients_kernel, variant, [*_geometry(variant, kernels[0], image, origin), *operands])
    return None if misfit.any() else (outputs[0], outputs[1])


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    batch, taps, height, width = vertical.shape
    variant = Variant(runtime.host_processor(), grad.dtype.itemsize, taps, grad.shape[1])
    columns = width + -width % variant.lanes
    operands = [_planar(_widen(tensor.to(grad.dtype), columns)) for tensor in (vertical, horizontal, grad)]
    windows = grad.new_zeros(batch, variant.channels, height + taps - 1, columns + taps - 1)
    runtime.run(window_gradient_kernel, variant, [batch, height, columns, *operands, windows])
    return windows[..., : width + taps - 1]


def _geometry(variant: Variant, grid: Tensor, image: Tensor, origin: Origin) -> list[int]:
    """The arguments of `Tiling`. Blocks shrink until every thread has several."""
    batch, _, height, width = grid.shape
    across = -(-width // variant.block_columns)
    tile_rows_each = batch * across * -(-height // variant.rows) // (4 * torch.get_num_threads())
    block_rows = min(variant.block_rows, max(1, tile_rows_each) * variant.rows)
    return [batch, height, width, block_rows, *image.shape[2:], *origin]


def _is_wide(image: Tensor) -> bool:
    return image.shape[3] > 256 and image.shape[1] <= 8


def _taps_last(*kernels: Tensor) -> bool:
    return all(map(is_taps_last, kernels))


def _planar(tensor: Tensor) -> Tensor:
    return tensor if tensor.stride(3) == 1 else tensor.contiguous()


def _widen(tensor: Tensor, columns: int) -> Tensor:
    return F.pad(tensor, (0, columns - tensor.shape[3])) if tensor.shape[3] < columns else tensor


def _readable(kernel: Tensor, variant: Variant) -> Tensor:
    """At least one vector wide, and dense along the axis that the variant loads."""
    kernel = _widen(kernel, variant.lanes)
    if not variant.taps_last:
        return _planar(kernel)
    return kernel if kernel.stride(1) == 1 else kernel.contiguous(memory_format=torch.channels_last)


def _shaped_like(gradient: Tensor, kernel: Tensor) -> Tensor:
    if gradient.shape == kernel.shape and is_taps_last(gradient) == is_taps_last(kernel):
        return gradient
    return empty_kernel_like(kernel, gradient.dtype).copy_(gradient[..., : kernel.shape[3]])
