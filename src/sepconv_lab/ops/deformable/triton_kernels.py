"""Deformable sampling on a GPU: one launch for each pass. Blocks are indexed [pixel, channel], and strides are free."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.triton_common import as_mask, kernel, locate

_BLOCK = {"PIXELS": 64, "CHANNELS": 4, "num_warps": 2}


@triton.jit
def _axis(
    base: tl.tensor, offset: tl.tensor, size: tl.tensor, side: tl.tensor, truncates: tl.tensor, doubles: tl.tensor
) -> tuple[tl.tensor, ...]:
    """As in `reference`: the two indices, the second's share, and the factor."""
    whole = tl.where(as_mask(truncates != 0) & (offset < 0), tl.ceil(offset), tl.floor(offset))
    low, last = tl.where(whole == whole, base + whole, 0.0), size - 1.0
    is_outside = (low < -(side // 2)) | (low >= size + side // 2 - 1)
    before, after = tl.minimum(tl.maximum(low, 0.0), last), tl.minimum(tl.maximum(low + 1, 0.0), last)
    return (
        before.to(tl.int64),
        after.to(tl.int64),
        offset - whole,
        tl.where(is_outside & as_mask(doubles != 0), 2.0, 1.0),
    )


@kernel
def deform(
    image: tl.tensor, weights: tl.tensor, down: tl.tensor, across: tl.tensor, out: tl.tensor,
    grad_weights: tl.tensor, grad_down: tl.tensor, grad_across: tl.tensor,
    channels: tl.int32, image_height: tl.int32, image_width: tl.int32, height: tl.int32, width: tl.int32,
    image_sample: tl.int64, image_channel: tl.int64, image_row: tl.int64, image_column: tl.int64,
    taps_sample: tl.int64, taps_tap: tl.int64, taps_row: tl.int64, taps_column: tl.int64,
    side: tl.int32, truncates: tl.int32, doubles: tl.int32, dilation: tl.int32, top: tl.int32, left: tl.int32,
    PASS: tl.constexpr, PIXELS: tl.constexpr, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    """`out` is channels-last. A backward pass reads it as the gradient, and adds to `image` or to the `grad_`s."""
    sample, y, x = locate(height, width, 1, PIXELS)
    x += tl.arange(0, PIXELS)[:, None]
    own = sample * taps_sample + y * taps_row + x * taps_column
    for first in range(0, channels, CHANNELS):
        channel = first + tl.arange(0, CHANNELS)[None, :]
        real, plane = (x < width) & (channel < channels), image + sample * image_sample + channel * image_channel
        place = out + ((sample * height + y) * width + x) * channels + channel
        total = tl.zeros((PIXELS, CHANNELS), tl.float32) if PASS == "forward" else tl.load(place, real, 0.0)
        for tap in range(side * side):
            offset = tl.load(down + own + tap * taps_tap, x < width, 0.0)
            y0, y1, fy, of_y = _axis(y + top + dilation * (tap // side), offset, image_height, side, truncates, doubles)
            offset = tl.load(across + own + tap * taps_tap, x < width, 0.0)
            x0, x1, fx, of_x = _axis(x + left + dilation * (tap % side), offset, image_width, side, truncates, doubles)
            weight = tl.load(weights + own + tap * taps_tap, x < width, 0.0) * of_y * of_x
            upper, lower = plane + y0 * image_row, plane + y1 * image_row
            x0, x1 = x0 * image_column, x1 * image_column
            if PASS == "image_gradient":
                tl.atomic_add(upper + x0, total * (weight * (1 - fy) * (1 - fx)), real, sem="relaxed")
                tl.atomic_add(upper + x1, total * (weight * (1 - fy) * fx), real, sem="relaxed")
                tl.atomic_add(lower + x0, total * (weight * fy * (1 - fx)), real, sem="relaxed")
                tl.atomic_add(lower + x1, total * (weight * fy * fx), real, sem="relaxed")
            else:
                a, b = tl.load(upper + x0, real, 0.0), tl.load(upper + x1, real, 0.0)
                c, d = tl.load(lower + x0, real, 0.0), tl.load(lower + x1, real, 0.0)
                above, below = a + fx * (b - a), c + fx * (d - c)
                value = above + fy * (below - above)
                if PASS == "forward":
                    total += weight * value
                else:
                    at = ((sample * side * side + tap) * height + y) * width + x
                    _add(grad_weights + at, of_y * of_x, total * value, x < width, first)
                    _add(grad_down + at, weight, total * (below - above), x < width, first)
                    _add(grad_across + at, weight, total * ((1 - fy) * (b - a) + fy * (d - c)), x < width, first)
        if PASS == "forward":
            tl.store(place, total, real)
        tl.debug_barrier()  # The next channels add to what these stored.


@triton.jit
def _add(place: tl.tensor, factor: tl.tensor, terms: tl.tensor, real: tl.tensor, first: tl.tensor) -> None:
    tl.store(place, factor * tl.sum(terms, 1, keep_dims=True) + tl.load(place, real & as_mask(first > 0), 0.0), real)


def _launch(
    name: str, image: Tensor, arguments: tuple[Any, ...], out: Tensor, found: list[Tensor] | None = None
) -> None:
    *taps, rule, dilation, top, left = arguments
    if len({each.stride() for each in taps}) > 1:
        taps = [each.contiguous() for each in taps]
    operands = image, *taps, out.contiguous(memory_format=torch.channels_last), *(found or taps)
    sizes = *image.shape[1:], *out.shape[2:], *image.stride(), *taps[0].stride(), math.isqrt(taps[0].shape[1])
    window = int(rule == "truncated"), int(rule == "doubled"), dilation, top, left
    programs = triton_common.blocks(out, 1, _BLOCK["PIXELS"])
    triton_common.launch(deform, programs, *operands, *sizes, *window, PASS=name, **_BLOCK)


def forward(image: Tensor, *arguments: Any) -> Tensor:
    out = image.new_empty(len(image), *arguments[0].shape[2:], image.shape[1]).permute(0, 3, 1, 2)
    _launch("forward", image, arguments, out)
    return out


def tap_gradients(grad: Tensor, image: Tensor, *arguments: Any) -> list[Tensor]:
    _launch("tap_gradients", image, arguments, grad, found := [grad.new_empty(arguments[0].shape) for _ in range(3)])
    return found


def image_gradient(grad: Tensor, image: Tensor, *arguments: Any) -> Tensor:
    _launch("image_gradient", found := image.new_zeros(image.shape), arguments, grad)
    return found
