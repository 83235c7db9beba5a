"""The banded matrices that `colour` and `features` multiply by.

An 8x8 tile of pixels reads a window of K + 7 rows and columns, which must fit WINDOW. Shifting each pixel's horizontal
taps by its column in the tile gives the matrix `across`, [pixel, column of the window]. Shifting its vertical taps by
its row gives `down`, [pixel, row of the window].
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.ops.separable import window
from sepconv_lab.ops.triton_common import locate

SIDE = tl.constexpr(8)
SMALLEST_DIVISOR = tl.constexpr(window.SMALLEST_DIVISOR)


def options_for(kernel: Tensor) -> dict[str, Any]:
    """The constants that a launch on these kernels is compiled for. None of them grows with the frame."""
    _, taps, height, width = kernel.shape
    return {
        "TAPS": taps,
        "WINDOW": max(16, triton.next_power_of_2(taps + SIDE.value - 1)),
        "COLUMN_STRIDE": kernel.stride(3),
        "WHOLE": height % SIDE.value == 0 and width % SIDE.value == 0,
    }


def gradient_dtype(kernel: Tensor) -> torch.dtype:
    """Returns the kernel's own, except in the interpreter, which cuts bfloat16 off where a GPU rounds it."""
    return torch.float32 if triton.knobs.runtime.interpret else kernel.dtype


def with_equal_strides(kernels: Sequence[Tensor]) -> Sequence[Tensor]:
    """Copies kernels unless they share strides with taps or columns innermost, as a network's do."""
    strides = kernels[0].stride()
    if 1 in (strides[1], strides[3]) and all(kernel.stride() == strides for kernel in kernels):
        return kernels
    return [window.empty_kernel_like(kernels[0], kernel.dtype).copy_(kernel) for kernel in kernels]


@triton.jit
def tile(height: tl.tensor, width: tl.tensor, WHOLE: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Returns the program's sample and first pixel, each pixel's row and column in the tile, and whether it is real."""
    sample, top, left = locate(height, width, SIDE, SIDE)
    row = tl.arange(0, SIDE * SIDE) // SIDE
    column = tl.arange(0, SIDE * SIDE) % SIDE
    real = (top + row < height) & (left + column < width)
    if WHOLE:
        real = tl.full((SIDE * SIDE,), True, tl.int1)
    return sample, top, left, row, column, real


@triton.jit
def band_places(
    own: tl.tensor, shift: tl.tensor, real: tl.tensor, tap_stride: tl.tensor, TAPS: tl.constexpr, WINDOW: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Returns the offsets of a banded matrix in its kernel, and which of them are taps."""
    tap = tl.arange(0, WINDOW)[None, :] - shift[:, None]
    return own[:, None] + tap * tap_stride, real[:, None] & (tap >= 0) & (tap < TAPS)


@triton.jit
def load_band(
    kernel: tl.tensor, own: tl.tensor, shift: tl.tensor, real: tl.tensor, tap_stride: tl.tensor,
    TAPS: tl.constexpr, WINDOW: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    places, is_tap = band_places(own, shift, real, tap_stride, TAPS, WINDOW)
    return tl.load(kernel + places, is_tap, 0.0).to(tl.float32)


@triton.jit
def divisor(kernel_sum: tl.tensor, normalize: tl.tensor) -> tl.tensor:
    return tl.where(normalize != 0, tl.where(tl.abs(kernel_sum) < SMALLEST_DIVISOR, 1.0, kernel_sum), 1.0)
