"""When a layer may take one of our compiled CPU kernels in place of torch's own, which computes the same."""

import importlib.util
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.derivatives import differentiable_gradients, is_counted, is_transformed
from sepconv_lab.utils.memory import release_freed_memory

_HAS_LLVM = importlib.util.find_spec("llvmlite") is not None
FEWEST_VECTORISED_VALUES = 20_000  # Below this, a Python autograd function costs more than it saves.
_FEWEST_BYTES_TO_MAKE_ROOM = 400 << 20
_FEWEST_WINOGRAD_PIXELS = 1024
_FEWEST_WINOGRAD_PRODUCTS = 200_000  # Pixels times pairs of channels, in training.
_MOST_WINOGRAD_PAIRS = 256 * 256  # Wider layers' transformed weights cost more to make and read than they save.


def is_eager_cpu(features: Tensor) -> bool:
    if features.device.type != "cpu":
        return False
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed() or is_counted())


def is_plain_float32(features: Tensor) -> bool:
    """What our compiled layers take."""
    if not _HAS_LLVM or not is_eager_cpu(features) or torch.is_autocast_enabled("cpu"):
        return False
    return type(features) is Tensor and features.dtype == torch.float32


def is_cpu_inference(features: Tensor, weight: Tensor) -> bool:
    needs_grad = torch.is_grad_enabled() and (features.requires_grad or weight.requires_grad)
    return is_eager_cpu(features) and type(features) is Tensor and not needs_grad


def suits_winograd(features: Tensor, weight: Tensor) -> bool:
    batch, channels, height, width = features.shape
    pairs = channels * weight.shape[0]
    if pairs > _MOST_WINOGRAD_PAIRS or not is_plain_float32(features) or batch == 0:
        return False
    pixels = height * width
    if is_cpu_inference(features, weight):
        return channels % 16 == 0 and pixels >= _FEWEST_WINOGRAD_PIXELS
    if pixels < 16:  # Most of each tile would be padding.
        return False
    return batch * pixels * pairs >= max(_FEWEST_WINOGRAD_PRODUCTS, 128 * pairs)


def make_room_for(nbytes: int, device: torch.device) -> None:
    """A very large tensor cannot use the holes that smaller ones have left, which at 4K add up to a gigabyte."""
    if device.type == "cpu" and not torch.compiler.is_compiling() and nbytes >= _FEWEST_BYTES_TO_MAKE_ROOM:
        release_freed_memory()


def winograd(features: Tensor, weight: Tensor, bias: Tensor, slope: Tensor | None = None) -> Tensor:
    """A 3x3 convolution. With `slope`, a PReLU comes first."""
    from sepconv_lab.ops.winograd import conv3x3  # Late, since it brings LLVM.

    return conv3x3(features, weight, bias, slope)


class VectorisedPReLU(torch.autograd.Function):
    """torch's own gradient for a PReLU's slope is not vectorised on the CPU."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(features, slope)
        ctx.slope = slope.item()
        return F.leaky_relu(features, ctx.slope)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return differentiable_gradients(lambda x, slope: F.prelu(x, slope.to(x.dtype)), ctx.saved_tensors, grad)
        features, _ = ctx.saved_tensors
        negative = features.clamp_max(0)
        grad_slope = torch.dot(_flat(negative), _flat(grad))
        # Written over `negative`, which is in the cache by now.
        torch.ops.aten.leaky_relu_backward.grad_input(grad, features, ctx.slope, False, grad_input=negative)
        return negative, grad_slope[None]


def _flat(features: Tensor) -> Tensor:
    """With no copy, if they are channels-last."""
    return features.permute(0, 2, 3, 1).reshape(-1).float()
