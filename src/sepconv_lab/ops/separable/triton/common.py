"""Pieces that both families of kernels use."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from sepconv_lab.ops.separable import window

SMALLEST_DIVISOR = tl.constexpr(window.SMALLEST_DIVISOR)


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes: the one whose registers the tests have counted."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[each.name for each in parameters if each.annotation is tl.int64])


@triton.jit
def locate(
    height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """This program's sample and first pixel. The grid has one axis, since the others end at 65,535."""
    across, down = tl.cdiv(width, COLUMNS), tl.cdiv(height, ROWS)
    program = tl.program_id(0).to(tl.int64)
    return program // (across * down), program // across % down * ROWS, program % across * COLUMNS


@triton.jit
def clamp(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Replicates the border. One image plane has under 2^31 pixels, so 32 bits do within it."""
    return tl.minimum(tl.maximum(index.to(tl.int32), 0), size.to(tl.int32) - 1)


@triton.jit
def guarded_divisor(kernel_sum: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(kernel_sum) < SMALLEST_DIVISOR, 1.0, kernel_sum)
