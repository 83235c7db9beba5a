"""Float32 as float16, which tensor cores multiply twice as fast as TF32, with the same fraction.

Values are first scaled by a power of two into float16's range, which changes none of their digits. A value is then
its leading half plus a rest, and three products of such halves are as exact as float32.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.separable.window import Origin
from sepconv_lab.ops.triton_common import clamp, kernel

_EXPONENT_BITS = tl.constexpr(0x7F800000)
_TO_TOP_OF_RANGE = tl.constexpr(14 << 23)  # The largest value becomes 2^14 or more, and under 2^15.
_TWICE_THE_BIAS = tl.constexpr(254 << 23)
_BLOCK = 2048  # Values that a program takes at a time.
_MOST_PARTS = tl.constexpr(128)  # Programs that look for the largest value of one image.


@triton.jit
def _scale_of(largest: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The power of two that brings `largest` to the top of float16's range, and its inverse."""
    bits = (tl.maximum(largest, 1e-30).to(tl.int32, bitcast=True) & _EXPONENT_BITS) - _TO_TOP_OF_RANGE
    inverse_bits = -bits + _TWICE_THE_BIAS
    return inverse_bits.to(tl.float32, bitcast=True), bits.to(tl.float32, bitcast=True)


@triton.jit
def _split(scaled: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    leading = scaled.to(tl.float16)
    return leading, (scaled - leading.to(tl.float32)).to(tl.float16)


@triton.jit
def rows_in_halves(matrix: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Returns the leading halves and the rests of a float32 matrix, and the scale that each row's are in."""
    to_range, scale = _scale_of(tl.max(tl.abs(matrix), 1))
    leading, rest = _split(matrix * to_range[:, None])
    return leading, rest, scale


class Halves(NamedTuple):
    """Images as [frame, sample, group of channels, row, column, channel in the group]."""

    leading: Tensor
    rest: Tensor
    scales: Tensor  # [frame, sample, group]


def images_in_halves(images: Sequence[Tensor], origin: Origin, size: Sequence[int], depth: int, exact: bool) -> Halves:
    """Converts `size` rows and columns of one or two images from `origin` on, with their borders replicated.

    Each `depth` channels are a group, which shares a scale. Unless it is `exact`, there is no rest.
    """
    first, last = images[0], images[-1]
    if (first.stride(), first.dtype) != (last.stride(), last.dtype):
        first, last = first.float().contiguous(), last.float().contiguous()
    batch, channels, height, width = first.shape
    groups = len(images), batch, triton.cdiv(channels, depth)
    leading = first.new_empty(*groups, *size, depth, dtype=torch.float16)
    rest = torch.empty_like(leading) if exact else leading
    scales = first.new_empty(groups, dtype=torch.float32)

    blocks = triton.cdiv(size[0] * size[1] * depth, _BLOCK)
    parts = min(triton.cdiv(blocks, 2), _MOST_PARTS.value)
    largest = scales.new_empty(*groups, parts)
    shared = first, last, largest, parts, batch, channels, height, width, *first.stride(), *origin, *size
    options = {"PIXELS": _BLOCK // depth, "DEPTH": depth, "num_warps": 4}
    triton_common.launch(find_largest, scales.numel() * parts, *shared, **options)
    triton_common.launch(convert, scales.numel() * blocks, *shared, leading, rest, scales, EXACT=exact, **options)
    return Halves(leading, rest, scales)


@triton.jit
def _read(
    first: tl.tensor, last: tl.tensor, group: tl.tensor, block: tl.tensor,
    shape: tl.tuple, strides: tl.tuple, region: tl.tuple, PIXELS: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Loads a block of a group's pixels, as [PIXELS, DEPTH]. Past the region's end, its last row repeats."""
    batch, channels, height, width = shape
    sample_stride, channel_stride, row_stride, column_stride = strides
    top, left, rows, columns = region
    groups = tl.cdiv(channels, DEPTH)
    image = first
    if group >= batch * groups:
        image = last
    pixel = block * PIXELS + tl.arange(0, PIXELS)[:, None]
    y = clamp(top + tl.minimum(pixel // columns, rows - 1), height).to(tl.int64)
    x = clamp(left + pixel % columns, width).to(tl.int64)
    channel = (group % groups * DEPTH + tl.arange(0, DEPTH)[None, :]).to(tl.int64)
    image += (group // groups % batch).to(tl.int64) * sample_stride
    place = image + channel * channel_stride + y * row_stride + x * column_stride
    return tl.load(place, channel < channels, 0.0).to(tl.float32)


@kernel
def find_largest(
    first: tl.tensor, last: tl.tensor, largest: tl.tensor, parts: tl.int32,
    batch: tl.int32, channels: tl.tensor, height: tl.int32, width: tl.int32,
    sample_stride: tl.tensor, channel_stride: tl.tensor, row_stride: tl.tensor, column_stride: tl.tensor,
    top: tl.int32, left: tl.int32, rows: tl.int32, columns: tl.int32, PIXELS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    shape = batch, channels, height, width
    strides = sample_stride, channel_stride, row_stride, column_stride
    group, part = tl.program_id(0) // parts, tl.program_id(0) % parts
    found = tl.zeros((PIXELS, DEPTH), tl.float32)
    for block in range(part, tl.cdiv(rows * columns, PIXELS), parts):
        size = tl.abs(_read(first, last, group, block, shape, strides, (top, left, rows, columns), PIXELS, DEPTH))
        found = tl.maximum(found, tl.where(size < float("inf"), size, 0.0))  # Or one infinity would spoil them all.
    tl.store(largest + tl.program_id(0), tl.max(found))


@kernel
def convert(
    first: tl.tensor, last: tl.tensor, largest: tl.tensor, parts: tl.int32,
    batch: tl.int32, channels: tl.tensor, height: tl.int32, width: tl.int32,
    sample_stride: tl.tensor, channel_stride: tl.tensor, row_stride: tl.tensor, column_stride: tl.tensor,
    top: tl.int32, left: tl.int32, rows: tl.int32, columns: tl.int32,
    leading: tl.tensor, rest: tl.tensor, scales: tl.tensor,
    EXACT: tl.constexpr, PIXELS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    shape = batch, channels, height, width
    strides = sample_stride, channel_stride, row_stride, column_stride
    blocks = tl.cdiv(rows * columns, PIXELS)
    group, block = tl.program_id(0) // blocks, tl.program_id(0) % blocks
    part = tl.arange(0, _MOST_PARTS)
    to_range, scale = _scale_of(tl.max(tl.load(largest + group * parts + part, part < parts, 0.0)))
    tl.store(scales + group, scale)

    values = _read(first, last, group, block, shape, strides, (top, left, rows, columns), PIXELS, DEPTH)
    halves = _split(values * to_range)
    pixel = block * PIXELS + tl.arange(0, PIXELS)[:, None]
    place = (group.to(tl.int64) * rows * columns + pixel) * DEPTH + tl.arange(0, DEPTH)[None, :]
    tl.store(leading + place, halves[0], pixel < rows * columns)
    if EXACT:
        tl.store(rest + place, halves[1], pixel < rows * columns)
