"""The `triton` backend: chooses the kernels, and checks them on their first use.

It imports Triton only inside the guard, since that too can fail.
"""

import functools
import importlib
import os
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.separable import portable
from sepconv_lab.ops.separable.window import FEWEST_FEATURE_CHANNELS

_MOST_BANDED_TAPS = 57  # With a tile of 8 pixels, they fill a window of 64.
_MOST_BANDED_PIXELS = 1 << 25  # Offsets of 64 taps or channels then fit 32 bits.
_ROUNDED_ERROR = 2**-6  # Of the largest value, for products or gradients in half precision.
_MOST_INTERPRETED_TAPS = 7  # The interpreter's time goes with their square.


class CheckedTriton:
    """Has the functions of `reference`."""

    def __init__(self, insist: bool) -> None:
        self.insist = insist

    def forward(self, images: list[Tensor], verticals: list[Tensor], *others: Any) -> tuple[Tensor, Tensor]:
        def fast() -> tuple[Tensor, Tensor]:
            *arguments, _kahan = others  # All of these kernels add up in blocks.
            return _checked("forward", images[0], verticals[0])(images, verticals, *arguments)

        fallback = functools.partial(portable.forward, images, verticals, *others)
        return triton_guard.guarded(images[0].device, fast, fallback, self.insist)

    def kernel_gradients(self, image: Tensor, vertical: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
        def fast() -> tuple[Tensor, Tensor]:
            return _checked("kernel_gradients", image, vertical)(image, vertical, *others)

        fallback = functools.partial(portable.kernel_gradients, image, vertical, *others)
        return triton_guard.guarded(image.device, fast, fallback, self.insist)

    def window_gradient(self, vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
        def fast() -> Tensor:
            from sepconv_lab.ops.separable.triton import direct

            def results() -> list[tuple[Tensor, Tensor]]:
                down, across, small = triton_guard.random_maps(grad.device, *[(1, 3, 5, 13)] * 3)
                operands = down.to(vertical.dtype), across.to(vertical.dtype), small
                return [(direct.window_gradient(*operands), portable.window_gradient(*operands))]

            triton_guard.check_once("image gradient", (grad.device, vertical.dtype), results)
            return direct.window_gradient(vertical, horizontal, grad)

        fallback = functools.partial(portable.window_gradient, vertical, horizontal, grad)
        return triton_guard.guarded(grad.device, fast, fallback, self.insist)


def has_tensor_cores(device: torch.device) -> bool:
    """Whether Triton multiplies float16 matrices on them. The interpreter counts as such a device."""
    if device.type != "cuda":
        return True
    if torch.version.hip:
        return torch.cuda.get_device_properties(device).gcnArchName.startswith("gfx942")
    return torch.cuda.get_device_capability(device) >= (8, 0)


def choose_kernels(image: Tensor, kernel: Tensor) -> str:
    """Returns the name of the module in `triton/` that serves these operands."""
    _, taps, height, width = kernel.shape
    pixels = max((height + taps) * (width + taps), *kernel.stride()[1:])
    if taps > _MOST_BANDED_TAPS or pixels >= _MOST_BANDED_PIXELS or not has_tensor_cores(kernel.device):
        return "direct"
    may_round = kernel.dtype != torch.float32 or torch.backends.cuda.matmul.fp32_precision == "tf32"
    if may_round and image.shape[1] >= FEWEST_FEATURE_CHANNELS:
        return "features"
    return "colour"


def _checked(name: str, image: Tensor, kernel: Tensor) -> Any:
    """Returns the function `forward` or `kernel_gradients` for these operands, once it has matched `portable`."""
    module = choose_kernels(image, kernel)
    function = getattr(importlib.import_module(f"sepconv_lab.ops.separable.triton.{module}"), name)
    taps = kernel.shape[1]
    if os.environ.get("TRITON_INTERPRET") == "1":
        taps = min(taps, _MOST_INTERPRETED_TAPS)

    def results() -> Iterable[tuple[Tensor, Tensor]]:
        channels = FEWEST_FEATURE_CHANNELS if module == "features" else 3
        shapes = [(1, 3 if module == "direct" else 11, 13, depth) for depth in (channels, channels, 1, taps, taps)]
        maps = [values.permute(0, 3, 1, 2) for values in triton_guard.random_maps(kernel.device, *shapes)]
        first, last, grad_sum = maps[:3]
        down, across = maps[3].to(kernel.dtype), maps[4].to(kernel.dtype)
        origin = -(taps // 2), -(taps // 2)
        if name == "forward":
            pair = [first, last], [down, across], [across, down], origin, True
            return zip(function(*pair), portable.forward(*pair, False), strict=True)
        single = first, down, across, origin, last, grad_sum
        return zip(function(*single), portable.kernel_gradients(*single), strict=True)

    is_rounded = module == "features" or (name != "forward" and kernel.dtype != torch.float32)
    tolerance = _ROUNDED_ERROR if is_rounded else triton_guard.FULL_PRECISION_ERROR
    label = "forward" if name == "forward" else "backward"
    triton_guard.check_once(label, (module, kernel.device, kernel.dtype, taps), results, tolerance)
    return function
