"""Chooses between the direct and the tile kernels, and launches them.

Nothing is autotuned: the few fixed configurations can all be compiled and inspected without a GPU.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.errors import InputError
from sepconv_lab.ops.separable.triton import direct, tile
from sepconv_lab.ops.separable.window import Origin, empty_kernel_like

# Below this, building the banded matrices costs more than it saves, and colour keeps full precision.
FEWEST_TILE_CHANNELS = 8
TILE_WINDOWS = (16, 32, 64)

_COMPILER_OPTIONS = {"num_stages": 1, "enable_fp_fusion": True}
_DIRECT_BLOCK = {"ROWS": 4, "COLUMNS": 64, "num_warps": 2, **_COMPILER_OPTIONS}
_DIRECT_GROUP = 8
# Left to itself, NVIDIA's assembler spills a few values to fit one more block on a multiprocessor.
_ALL_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
    kahan: bool,
) -> tuple[Tensor, Tensor]:
    image, vertical = images[0], verticals[0]
    batch, _, height, width = vertical.shape
    out = image.new_empty(batch, image.shape[1], height, width, dtype=torch.float32)
    kernel_sum = out.new_empty(batch, 1, height, width)
    tiled = None if kahan else tile_options(image, vertical)
    frames = [
        (_dense_float32(each), *_same_form(kernels, vertical.dtype, taps_last=bool(tiled)))
        for each, *kernels in zip(images, verticals, horizontals, strict=True)
    ]
    arguments = (
        *frames[0],
        *frames[-1],
        out,
        kernel_sum,
        len(frames),
        int(normalize),
        *_geometry(image, vertical, origin),
    )
    if tiled:
        launch(tile.forward, out, *arguments, **tiled, **_ALL_REGISTERS)
    else:
        launch(direct.forward, out, *arguments, int(kahan), GROUP=_DIRECT_GROUP, **_DIRECT_BLOCK)
    return out, kernel_sum


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    tiled = tile_options(image, vertical)
    image, grad, grad_sum = _dense_float32(image), grad.contiguous(), grad_sum.contiguous()
    others = _same_form([horizontal, vertical], vertical.dtype, taps_last=bool(tiled))
    results = []
    for is_vertical, own, other in zip((True, False), (vertical, horizontal), others, strict=True):
        out = torch.empty_like(other, dtype=torch.float32)
        arguments = image, other, grad, grad_sum, out, *_geometry(image, vertical, origin)
        if tiled:
            launch(tile.kernel_gradient, out, *arguments, VERTICAL=is_vertical, **tiled)
        else:
            kernel = direct.vertical_gradient if is_vertical else direct.horizontal_gradient
            launch(kernel, out, *arguments, GROUP=_DIRECT_GROUP, **_DIRECT_BLOCK)
        promised = empty_kernel_like(own, torch.float32)
        results.append(out if out.stride() == promised.stride() else promised.copy_(out))
    return results[0], results[1]


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    (batch, taps, height, width), channels = vertical.shape, grad.shape[1]
    planes = grad.new_empty(batch * channels, 1, height + taps - 1, width + taps - 1)
    operands = *_same_form([vertical, horizontal], vertical.dtype, taps_last=False), grad.contiguous()
    launch(direct.window_gradient, planes, *operands, planes, channels, taps, height, width, **_DIRECT_BLOCK)
    return planes.view(batch, channels, *planes.shape[2:])


def launch(kernel: Any, covered: Tensor, *arguments: Any, **options: Any) -> None:
    """Run one program for each block of each sample of `covered`."""
    rows, columns = options.get("ROWS", tile.SIDE.value), options.get("COLUMNS", tile.SIDE.value)
    programs = covered.shape[0] * triton.cdiv(covered.shape[2], rows) * triton.cdiv(covered.shape[3], columns)
    with torch.cuda.device(covered.device) if covered.is_cuda else contextlib.nullcontext():
        kernel[(programs,)](*arguments, **options)


def has_tensor_cores(device: torch.device) -> bool:
    """Whether the device multiplies TF32 and bfloat16 matrices. The interpreter stands in for one that does."""
    if device.type != "cuda":
        return True
    if torch.version.hip:
        return torch.cuda.get_device_properties(device).gcnArchName.startswith("gfx942")
    return torch.cuda.get_device_capability(device) >= (8, 0)


def tile_options(image: Tensor, kernel: Tensor) -> dict[str, Any] | None:
    """Options of the tile kernels, or None unless the user has allowed their precision and they fit."""
    window = next((size for size in TILE_WINDOWS if kernel.shape[1] + tile.SIDE.value - 1 <= size), None)
    if window is None or image.shape[1] < FEWEST_TILE_CHANNELS or not has_tensor_cores(image.device):
        return None
    if kernel.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32":
        return None
    dot = {torch.float32: tl.float32, torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}[kernel.dtype]
    if dot == tl.bfloat16 and image.device.type == "cpu":
        dot = tl.float32  # The interpreter has no bfloat16 arithmetic.
    # With four warps, the largest window's matrices spill out of the registers.
    return {"DOT": dot, "WINDOW": window, "num_warps": 8 if window == 64 else 4, **_COMPILER_OPTIONS}


def _geometry(image: Tensor, kernel: Tensor, origin: Origin) -> tuple[int, ...]:
    if image.shape[2] * image.shape[3] >= 2**31:
        raise InputError(f"the triton backend takes under 2^31 pixels per image, not {tuple(image.shape[2:])}")
    return image.shape[1], *kernel.shape[1:], *image.shape[2:], *origin


def _dense_float32(image: Tensor) -> Tensor:
    return image.to(torch.float32, memory_format=torch.contiguous_format).contiguous()


def _same_form(kernels: Sequence[Tensor], dtype: torch.dtype, taps_last: bool) -> list[Tensor]:
    layout = torch.channels_last if taps_last else torch.contiguous_format
    return [kernel.to(dtype).contiguous(memory_format=layout) for kernel in kernels]
