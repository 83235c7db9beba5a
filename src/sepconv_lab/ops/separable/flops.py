"""The operator's formulas for torch's `FlopCounterMode`. Importing that brings Triton, so this waits for a counter."""

from typing import Any

import torch
from torch.utils.flop_counter import flop_registry, register_flop_formula

_ops = torch.ops.sepconv_lab


def _one_pass(image: torch.Size, kernel: torch.Size) -> int:
    """Counts one multiply-add for each channel and each weight of the 2-D kernel."""
    return 2 * image[1] * kernel[1] * kernel.numel()


register_flop_formula(_ops.filter)(lambda images, kernels, *_, **__: len(images) * _one_pass(images[0], kernels[0]))
register_flop_formula(_ops.kernel_gradients)(lambda image, kernel, *_, **__: 2 * _one_pass(image, kernel))
register_flop_formula(_ops.image_gradient)(lambda image, kernel, *_, **__: _one_pass(image, kernel))


def add_formulas(counter: Any) -> None:
    """A counter copies the formulas when it is made, which may be before this module was imported."""
    for op in (_ops.filter, _ops.kernel_gradients, _ops.image_gradient):
        counter.flop_registry.setdefault(op, flop_registry[op])
