"""Pieces that all Triton kernels use."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes: the one whose registers the benchmark has counted."""
    parameters = inspect.signature(function).parameters.values()
    sizes = [each.name for each in parameters if each.annotation is tl.int32 or each.annotation is tl.int64]
    return triton.jit(function, do_not_specialize=sizes)


def launch(function: Any, programs: int, *arguments: Any, **options: Any) -> Any:
    """On the device of the first argument. The grid has one axis, since the others end at 65,535."""
    device = arguments[0].device
    # Left to itself, NVIDIA's assembler spills a few values to fit one more block on a multiprocessor.
    options = {"maxnreg": 255 if options["num_warps"] <= 8 else None} | options
    if torch.version.hip:
        del options["maxnreg"]
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        return function[(programs,)](*arguments, enable_fp_fusion=True, **options)


def blocks(covered: torch.Tensor, rows: int, columns: int) -> int:
    """The programs that `locate` spreads over [B, any, H, W]."""
    return len(covered) * triton.cdiv(covered.shape[2], rows) * triton.cdiv(covered.shape[3], columns)


@triton.jit
def locate(
    height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """This program's sample, in 64 bits, and its first pixel. One plane has under 2^31 pixels, so 32 do within it."""
    across, down, program = tl.cdiv(width, COLUMNS), tl.cdiv(height, ROWS), tl.program_id(0)
    return (program // (across * down)).to(tl.int64), program // across % down * ROWS, program % across * COLUMNS


@triton.jit
def clamp(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Replicates the border."""
    return tl.minimum(tl.maximum(index, 0), size - 1)


@triton.jit
def is_below(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    """0 <= index < size, in one comparison."""
    return index.to(tl.uint32) < tl.cast(size, tl.uint32)


@triton.jit
def as_mask(condition: tl.tensor) -> tl.tensor:
    """One that holds for a whole block or not at all. The interpreter would broadcast it as integers."""
    return tl.zeros((1, 1), tl.int32) + condition != 0
