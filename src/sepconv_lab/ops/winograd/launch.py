"""Brings tensors into the form that the kernels read, and tells autograd about them."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.processor import Processor
from sepconv_lab.ops.compiler.runtime import Flat
from sepconv_lab.ops.derivatives import differentiable_gradients
from sepconv_lab.ops.winograd import kernels
from sepconv_lab.ops.winograd.tiles import TILES, ConvVariant


def conv3x3(features: Tensor, weight: Tensor, bias: Tensor, slope: Tensor | None = None) -> Tensor:
    """`F.conv2d(F.prelu(features, slope), weight, bias, padding=1)` in float32."""
    if torch.is_grad_enabled():
        return _Convolution.apply(_channels_last(features), weight, bias, slope)
    return _convolve(_channels_last(features), weight, bias, slope)


def _stock(features: Tensor, weight: Tensor, bias: Tensor, slope: Tensor | None) -> Tensor:
    return F.conv2d(features if slope is None else F.prelu(features, slope), weight, bias, padding=1)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor, bias: Tensor, slope: Tensor | None) -> Tensor:
        ctx.save_for_backward(features, weight, bias, slope)
        return _convolve(features, weight, bias, slope)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return differentiable_gradients(_stock, ctx.saved_tensors, grad)
        (features, weight, _, slope), grad = ctx.saved_tensors, _channels_last(grad)
        grad_features = grad_weight = grad_bias = grad_slope = None
        if ctx.needs_input_grad[0] or ctx.needs_input_grad[3]:
            grad_features, grad_slope = _input_gradient(grad, weight, features, slope)
        if ctx.needs_input_grad[1] or ctx.needs_input_grad[2]:
            grad_weight, grad_bias = _weight_gradient(grad, features, slope)
        return grad_features, grad_weight, grad_bias, grad_slope


def _channels_last(tensor: Tensor) -> Tensor:
    return tensor if tensor.stride(1) == 1 else tensor.contiguous(memory_format=torch.channels_last)


@functools.cache
def _variant(processor: Processor, inputs: int, outputs: int, activated: bool, flipped: bool = False) -> ConvVariant:
    return ConvVariant(processor, 4, inputs, outputs, activated and not flipped, flipped, activated and flipped)


def _launch(variant: ConvVariant, features: Tensor, weight: Tensor, *others: Tensor | Flat) -> Tensor:
    batch, _, height, width = features.shape
    out = runtime.empty((batch, variant.outputs, height, width), torch.float32, channels_last=True)
    weights: Tensor | Flat = _channels_last(weight)
    if not variant.is_narrow:
        transformed = Flat(weight.new_empty(variant.weight_floats))
        runtime.run(kernels.weights_kernel, variant, [weights, transformed])
        weights = transformed
    runtime.run(kernels.convolution_kernel, variant, [batch, height, width, features, out, weights, *others])
    return out


def _convolve(features: Tensor, weight: Tensor, bias: Tensor, slope: Tensor | None) -> Tensor:
    inputs, outputs = features.shape[1], bias.shape[0]
    if weight.shape != (outputs, inputs, 3, 3):
        raise RuntimeError(f"weights of shape {tuple(weight.shape)} do not take {inputs} channels to {outputs}")
    variant = _variant(runtime.host_processor(), inputs, outputs, slope is not None)
    return _launch(variant, features, weight, Flat(bias.contiguous()), *([] if slope is None else [Flat(slope)]))


def _input_gradient(
    grad: Tensor, weight: Tensor, features: Tensor, slope: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    variant = _variant(runtime.host_processor(), grad.shape[1], features.shape[1], slope is not None, flipped=True)
    if slope is None:
        return _launch(variant, grad, weight), None
    sums = grad.new_empty(_groups(features) * variant.lanes)  # Each group's share of the slope's gradient.
    return _launch(variant, grad, weight, Flat(slope), features, Flat(sums)), sums.sum(0, keepdim=True)


def _weight_gradient(grad: Tensor, features: Tensor, slope: Tensor | None) -> tuple[Tensor, Tensor]:
    (batch, inputs, height, width), outputs = features.shape, grad.shape[1]
    variant = _variant(runtime.host_processor(), inputs, outputs, slope is not None)
    shares = min(torch.get_num_threads(), _groups(features))
    weights = runtime.empty((shares * outputs, inputs, 3, 3), torch.float32, channels_last=True)
    biases = grad.new_empty(shares * outputs)
    arguments = features, grad, Flat(grad if slope is None else slope), Flat(weights), Flat(biases)
    runtime.run(kernels.weight_gradient_kernel, variant, [batch, height, width, shares, *arguments])
    if shares == 1:
        return weights, biases
    return weights.unflatten(0, (shares, -1)).sum(0), biases.view(shares, -1).sum(0)


def _groups(features: Tensor) -> int:
    batch, _, height, width = features.shape
    return -(-batch * -(-height // 4) * -(-width // 4) // TILES)
