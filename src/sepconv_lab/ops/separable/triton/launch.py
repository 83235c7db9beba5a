"""Launches the kernels of a given configuration, once for each frame and block of channels."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
import triton
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.separable.triton import direct, tile
from sepconv_lab.ops.separable.triton.configurations import DIRECT_BLOCK, Options, is_tile
from sepconv_lab.ops.separable.window import Origin, clamped_range, empty_kernel_like, is_taps_last
from sepconv_lab.utils.errors import InputError


def forward(
    options: Options,
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
) -> tuple[Tensor, Tensor]:
    batch, _, height, width = verticals[0].shape
    out = images[0].new_empty(batch, images[0].shape[1], height, width, dtype=torch.float32)
    sums = out.new_empty(batch, 1, height, width)
    for frame, (image, *pair) in enumerate(zip(images, verticals, horizontals, strict=True)):
        kernels, before, sums = _alike(*pair), sums, torch.empty_like(sums) if frame else sums
        flags = int(frame > 0), int(normalize and frame == len(images) - 1)
        for pixels, geometry in _channel_blocks(options, image, kernels[0], origin):
            _launch("forward", options, out, *pixels, *kernels, out, before, sums, *flags, *geometry)
    return out, sums


def kernel_gradients(
    options: Options,
    image: Tensor,
    vertical: Tensor,
    horizontal: Tensor,
    origin: Origin,
    grad: Tensor,
    grad_sum: Tensor,
) -> tuple[Tensor, Tensor]:
    kernels = _alike(vertical, horizontal)
    grad = grad.contiguous(memory_format=torch.channels_last if is_taps_last(grad) else torch.contiguous_format)
    strides = *_dense_strides(vertical), *_dense_strides(grad)
    found: list[Tensor] = []
    for pixels, geometry in _channel_blocks(options, image, kernels[0], origin):
        # The kernels have no registers to spare for adding to what earlier channels left.
        parts = [empty_kernel_like(vertical, torch.float32) for _ in range(2)]
        operands = *pixels, *kernels, grad, grad_sum.contiguous(), *parts
        _launch("kernel_gradients", options, grad, *operands, *strides, *geometry)
        found = list(map(Tensor.add_, found, parts)) if found else parts
    if is_taps_last(horizontal) != is_taps_last(vertical):
        found[1] = empty_kernel_like(horizontal, torch.float32).copy_(found[1])
    return found[0], found[1]


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    (batch, taps, height, width), channels = vertical.shape, grad.shape[1]
    planes = grad.new_empty(batch * channels, 1, height + taps - 1, width + taps - 1)
    operands = (each.contiguous() for each in (vertical, horizontal, grad))
    _launch("window_gradient", {"ROWS": 4, **DIRECT_BLOCK}, planes, *operands, planes, channels, taps, height, width)
    return planes.view(batch, channels, *planes.shape[2:])


def _launch(name: str, options: Options, covered: Tensor, *arguments: Any) -> None:
    """One program for each block of each sample of `covered`."""
    block = (options.get(side, tile.SIDE.value) for side in ("ROWS", "COLUMNS"))
    programs = triton_common.blocks(covered, *block)
    triton_common.launch(getattr(tile if is_tile(options) else direct, name), programs, *arguments, **options)


def _channel_blocks(
    options: Options, image: Tensor, kernel: Tensor, origin: Origin
) -> Iterator[tuple[tuple[Tensor, ...], tuple[int, ...]]]:
    """The image as each launch reads it, and the sizes that go with it."""
    if image.shape[2] * image.shape[3] >= 2**31:
        raise InputError(f"the triton backend takes under 2^31 pixels per image, not {tuple(image.shape[2:])}")
    channels, (_, taps, height, width) = image.shape[1], kernel.shape
    sizes = channels, taps, height, width, *kernel.stride()
    if is_tile(options):
        pixels, origin = _for_products(options, image, kernel, origin)
        for first in range(0, channels, options["BLOCK"]):
            yield pixels, (first, *sizes, *pixels[0].shape[1:3], *origin)
        return
    # Whole blocks of rows and whole teams' taps, so that no load needs a mask.
    rows = clamped_range(origin[0], height + taps + options["ROWS"] - 2, image.shape[2], image.device)
    columns = clamped_range(origin[1], width + options["CHUNK"] * options["TEAM"] - 1, image.shape[3], image.device)
    for first in range(0, channels, direct.CHANNELS.value):
        three = clamped_range(first, direct.CHANNELS.value, channels, image.device)
        windows = image[:, three[:, None], rows[:, None, None], columns].float().contiguous()  # [B, row, 3, column]
        yield (windows,), (first, *sizes, len(rows), len(columns))


def _for_products(options: Options, image: Tensor, kernel: Tensor, origin: Origin) -> tuple[tuple[Tensor, ...], Origin]:
    """[B, H, W, C] as the tensor cores take it, and the rest that rounding to TF32 has left out."""
    # Only the part that the windows reach, since a strip of a large image would otherwise copy all of it.
    top, left = (min(max(start, 0), size - 1) for start, size in zip(origin, image.shape[2:], strict=True))
    bottom, right = (
        max(start + size + kernel.shape[1] - 1, 1) for start, size in zip(origin, kernel.shape[2:], strict=True)
    )
    is_emulated = kernel.dtype == torch.bfloat16 and triton.knobs.runtime.interpret  # It has no bfloat16 arithmetic.
    pixels = image[:, :, top:bottom, left:right].permute(0, 2, 3, 1).to(torch.float32 if is_emulated else kernel.dtype)
    padding = -image.shape[1] % options["BLOCK"]
    pixels = (F.pad(pixels, (0, padding)) if padding else pixels).contiguous()
    origin = origin[0] - top, origin[1] - left
    if kernel.dtype != torch.float32:
        return (pixels, pixels), origin
    leading = torch.empty_like(pixels)
    rest = torch.empty_like(pixels) if options["SPLIT"] else leading
    programs = triton.cdiv(pixels.numel(), tile.SPLIT_AT_ONCE.value)
    operands = pixels, leading, rest, pixels.numel()
    triton_common.launch(tile.split_image, programs, *operands, SPLIT=options["SPLIT"], num_warps=4)
    return (leading, rest), origin


def _alike(vertical: Tensor, horizontal: Tensor) -> tuple[Tensor, Tensor]:
    """With the same strides, which those of a network already have."""
    if vertical.stride() == horizontal.stride():
        return vertical, horizontal
    first, second = (empty_kernel_like(vertical, vertical.dtype).copy_(each) for each in (vertical, horizontal))
    return first, second


def _dense_strides(maps: Tensor) -> tuple[int, int]:
    """Between the channels and between the pixels of `empty_kernel_like(maps)`."""
    return (1, maps.shape[1]) if is_taps_last(maps) else (maps.shape[2] * maps.shape[3], 1)
