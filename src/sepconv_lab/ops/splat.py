"""Forward warping: each pixel is sent along its flow, as in Niklaus and Liu's softmax splatting."""

from itertools import product
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.composite import operator
from sepconv_lab.ops.derivatives import differentiable_gradients, is_transformed
from sepconv_lab.ops.warp import pixel_grid


@operator
def splat(image: Tensor, flow: Tensor) -> Tensor:
    """Each pixel is added to the four around where it lands, with bilinear weights. What lands outside is dropped."""
    is_eager = not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed())
    may_reorder = not torch.are_deterministic_algorithms_enabled()  # Atomic additions come in any order.
    if (
        is_eager
        and may_reorder
        and triton_guard.serves(image, flow)
        and flow.shape == (len(image), 2, *image.shape[2:])
    ):
        return triton_guard.guarded(image.device, lambda: _on_gpu(image, flow), lambda: _splat(image, flow))
    return _splat(image, flow)


def _splat(image: Tensor, flow: Tensor) -> Tensor:
    height, width = image.shape[2:]
    landed = pixel_grid(flow) + flow
    x, y = torch.where(landed.isfinite().all(1, keepdim=True), landed, -2).flatten(2).split(1, 1)
    left, top = x.detach().floor(), y.detach().floor()
    across, down = (1 - (x - left), x - left), (1 - (y - top), y - top)
    values = image.to(landed.dtype).flatten(2)
    total = torch.zeros_like(values)
    for i, j in product((0, 1), repeat=2):
        row, column = (top + i).clamp(0, height - 1), (left + j).clamp(0, width - 1)
        weight = down[i] * across[j] * ((row == top + i) & (column == left + j))
        total.scatter_add_(2, (row.long() * width + column.long()).expand_as(values), values * weight)
    return total.unflatten(2, (height, width))


def soft_splat(image: Tensor, flow: Tensor, importance: Tensor) -> Tensor:
    """Where pixels meet, each counts by e to its importance. Holes stay zero."""
    weight = importance.to(torch.promote_types(importance.dtype, torch.float32)).exp()
    return splat(image * weight, flow) / (splat(weight, flow) + 1e-7)


class _TritonSplat(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, flow: Tensor) -> Tensor:
        from sepconv_lab.ops import splat_triton

        ctx.save_for_backward(image, flow)
        return splat_triton.forward(image, flow)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        from sepconv_lab.ops import splat_triton

        if torch.is_grad_enabled():
            return differentiable_gradients(_splat, ctx.saved_tensors, grad)
        image, flow = ctx.saved_tensors
        return splat_triton.gradients(image, flow, grad)


def _on_gpu(image: Tensor, flow: Tensor) -> Tensor:
    def results() -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            grad, *inputs = triton_guard.random_maps(image.device, (1, 5, 4, 7), (1, 5, 4, 7), (1, 2, 4, 7))
            inputs = [(4 * each - 2).requires_grad_() for each in inputs]
            outs = _TritonSplat.apply(*inputs), _splat(*inputs)
            return zip(*((out.detach(), *torch.autograd.grad(out, inputs, grad)) for out in outs), strict=True)

    triton_guard.check_once("splatting", image.device, results)
    return _TritonSplat.apply(image, flow)
