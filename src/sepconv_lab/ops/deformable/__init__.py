"""Deformable sampling: a square of taps for each pixel, each with its own weight and offset.

    out[y, x] = sum over i, j of weights[n] * image(y + top + d * i + down[n], x + left + d * j + across[n])

with n = i * side + j, and d the dilation.
The image is read bilinearly, with its border replicated, under one of three rules:

    bilinear    as usual
    truncated   AdaCoF's: an offset is split towards zero, so a negative one extrapolates
    doubled     EDSC's: along an axis on which a tap is over side // 2 pixels outside, it counts twice
"""

import math
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.deformable import reference
from sepconv_lab.ops.derivatives import differentiable_gradients, is_transformed
from sepconv_lab.utils.errors import InputError

RULES = ("bilinear", "truncated", "doubled")


def deform(
    image: Tensor,
    weights: Tensor,
    down: Tensor,
    across: Tensor,
    rule: str = "bilinear",
    dilation: int = 1,
    top: int = 0,
    left: int = 0,
) -> Tensor:
    """From [B, C, any, any] and three [B, side * side, H, W] to [B, C, H, W], in float32 or better."""
    is_square = weights.ndim == image.ndim == 4 and math.isqrt(weights.shape[1]) ** 2 == weights.shape[1]
    if rule not in RULES or not is_square or not weights.shape == down.shape == across.shape:
        raise InputError(f"deform takes one of {RULES}, and weights and offsets of one shape, [B, side * side, H, W]")
    if image.shape[0] != weights.shape[0] or 0 in image.shape[2:]:
        raise InputError(f"an image of shape {tuple(image.shape)} does not fit weights of {tuple(weights.shape)}")
    dtype = torch.promote_types(torch.promote_types(image.dtype, weights.dtype), torch.float32)
    function = reference.forward if torch.compiler.is_exporting() or is_transformed() else deform_op
    return function(image.to(dtype), weights.to(dtype), down.to(dtype), across.to(dtype), rule, dilation, top, left)


def _run(name: str, *arguments: Any) -> Any:
    """One of the functions of `reference`, by the fastest code for its tensors."""
    tensors, window = arguments[:-4], arguments[-4:]
    device, is_scatter = tensors[0].device, name == "image_gradient"

    def on_gpu() -> Any:
        from sepconv_lab.ops.deformable import triton_kernels

        def results() -> Any:
            grad, image, *taps = triton_guard.random_maps(device, (1, 5, 3, 7), (1, 5, 4, 6), *[(1, 4, 3, 7)] * 3)
            small = (grad, image, *(8 * each - 4 for each in taps))[-len(tensors) :]
            return zip(*(getattr(each, name)(*small, *window) for each in (triton_kernels, reference)), strict=True)

        triton_guard.check_once(f"deformable {name.replace('_', ' ')}", (device, window[0]), results)
        return getattr(triton_kernels, name)(*arguments)

    # Atomic additions come in any order.
    if triton_guard.serves(*tensors) and not (is_scatter and torch.are_deterministic_algorithms_enabled()):
        return triton_guard.guarded(device, on_gpu, lambda: getattr(reference, name)(*arguments))
    if device.type == "cpu" and not is_scatter:
        from sepconv_lab.ops.deformable import cpu

        return getattr(cpu, name)(*arguments)
    return getattr(reference, name)(*arguments)


@torch.library.custom_op("sepconv_lab::deform", mutates_args=())
def deform_op(
    image: Tensor, weights: Tensor, down: Tensor, across: Tensor, rule: str, dilation: int, top: int, left: int
) -> Tensor:
    out = _run("forward", image, weights, down, across, rule, dilation, top, left)
    return out.contiguous(memory_format=torch.channels_last)


@torch.library.custom_op("sepconv_lab::deform_tap_gradients", mutates_args=())
def _tap_gradients(
    grad: Tensor,
    image: Tensor,
    weights: Tensor,
    down: Tensor,
    across: Tensor,
    rule: str,
    dilation: int,
    top: int,
    left: int,
) -> list[Tensor]:
    return _run("tap_gradients", grad, image, weights, down, across, rule, dilation, top, left)


@torch.library.custom_op("sepconv_lab::deform_image_gradient", mutates_args=())
def _image_gradient(
    grad: Tensor,
    image: Tensor,
    weights: Tensor,
    down: Tensor,
    across: Tensor,
    rule: str,
    dilation: int,
    top: int,
    left: int,
) -> Tensor:
    return _run("image_gradient", grad, image, weights, down, across, rule, dilation, top, left)


@deform_op.register_fake
def _(image: Tensor, weights: Tensor, *_: Any) -> Tensor:
    return image.new_empty(*image.shape[:2], *weights.shape[2:]).contiguous(memory_format=torch.channels_last)


_tap_gradients.register_fake(lambda grad, image, weights, *_: [weights.new_empty(weights.shape) for _ in range(3)])
_image_gradient.register_fake(lambda grad, image, *_: image.new_empty(image.shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.window = inputs[4:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():
        found = differentiable_gradients(lambda *x: reference.forward(*x, *ctx.window), ctx.saved_tensors, grad)
        return *found, *[None] * 4
    arguments = grad, *ctx.saved_tensors, *ctx.window
    of_taps = _tap_gradients(*arguments) if any(ctx.needs_input_grad[1:4]) else [None] * 3
    return _image_gradient(*arguments) if ctx.needs_input_grad[0] else None, *of_taps, *[None] * 4


deform_op.register_autograd(_backward, setup_context=_remember)
