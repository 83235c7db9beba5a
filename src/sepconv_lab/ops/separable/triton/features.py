"""The operator on tensor cores for many channels, as exact as TF32: one matrix product for each row of a window.

A row R is [column, channel], and each pixel has one vertical tap v for it. With `across` from `bands`, over all rows,

    out         = v * (across @ R)
    P           = grad @ R.T          the gradient of the 2-D kernel's weights in that row
    grad across = v * P               and grad v = rowsum(across * P)

So one product gives both kernels' gradients, where `colour` takes two. The factors are leading `halves` alone.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.separable.triton import bands
from sepconv_lab.ops.separable.triton.bands import SIDE, band_places, divisor, load_band, tile
from sepconv_lab.ops.separable.triton.halves import Halves, images_in_halves, rows_in_halves
from sepconv_lab.ops.separable.window import Origin, dense_strides, empty_kernel_like
from sepconv_lab.ops.triton_common import clamp, is_below, kernel

DEPTH = tl.constexpr(64)  # Channels that one launch filters.
FORWARD = {"num_warps": 4, "num_stages": 3, "maxnreg": 128}
BACKWARD = {"num_warps": 4, "num_stages": 2, "maxnreg": 168}


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
) -> tuple[Tensor, Tensor]:
    kernels = bands.with_equal_strides([verticals[0], verticals[-1], horizontals[0], horizontals[-1]])
    batch, _, height, width = kernels[0].shape
    channels = images[0].shape[1]
    halves, geometry = _reached_pixels(images, kernels[0], origin)
    out = images[0].new_empty(batch, height, width, channels, dtype=torch.float32)
    sums = out.new_empty(batch, 1, height, width)

    programs = triton_common.blocks(sums, SIDE.value, SIDE.value)
    sizes = len(images), batch, channels, height, width, *kernels[0].stride()[:3], *geometry
    options = bands.options_for(kernels[0]) | FORWARD
    for group in range(triton.cdiv(channels, DEPTH.value)):
        operands = halves.leading, halves.scales, *kernels, out, sums, int(normalize), group
        triton_common.launch(features_forward, programs, *operands, *sizes, **options)
    return out.permute(0, 3, 1, 2), sums


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    kernels = bands.with_equal_strides([vertical, horizontal])
    halves, geometry = _reached_pixels([image], vertical, origin)
    grads = grad.permute(0, 2, 3, 1).contiguous(), grad_sum.contiguous()
    groups = triton.cdiv(image.shape[1], DEPTH.value)
    dtype = bands.gradient_dtype(vertical) if groups == 1 else torch.float32  # Parts are added before rounding.

    programs = triton_common.blocks(vertical, SIDE.value, SIDE.value)
    tap_stride, pixel_stride = dense_strides(vertical)
    sizes = *grad.shape[1:], *kernels[0].stride()[:3], tap_stride, *geometry
    options = bands.options_for(kernels[0]) | BACKWARD | {"FOUND_STRIDE": pixel_stride}
    found: list[Tensor] = []
    for group in range(groups):
        parts = [empty_kernel_like(vertical, dtype), empty_kernel_like(vertical, dtype)]
        operands = halves.leading, halves.scales, *kernels, *parts, *grads, group
        triton_common.launch(features_backward, programs, *operands, *sizes, **options)
        found = list(map(Tensor.add_, found, parts)) if found else parts
    return found[0], found[1]


def _reached_pixels(images: Sequence[Tensor], kernel: Tensor, origin: Origin) -> tuple[Halves, list[int]]:
    """Converts the part of the images that the kernels read. Also returns its size, and the origin within it."""
    starts, sizes, inner_origin = [], [], []
    for start, outputs, side in zip(origin, kernel.shape[2:], images[0].shape[2:], strict=True):
        first = min(max(start, 0), side - 1)
        last = min(max(start + outputs + kernel.shape[1] - 2, 0), side - 1)
        starts.append(first)
        sizes.append(last - first + 1)
        inner_origin.append(start - first)
    return images_in_halves(images, (starts[0], starts[1]), sizes, DEPTH.value, exact=False), sizes + inner_origin


@triton.jit
def _in_a_row(first_column: tl.tensor, columns: tl.tensor, WINDOW: tl.constexpr) -> tl.tensor:
    return clamp(first_column + tl.arange(0, WINDOW), columns)[:, None] * DEPTH + tl.arange(0, DEPTH)[None, :]


@kernel
def features_forward(
    images: tl.tensor, scales: tl.tensor,
    vertical0: tl.tensor, vertical1: tl.tensor, horizontal0: tl.tensor, horizontal1: tl.tensor,
    out: tl.tensor, sums: tl.tensor, normalize: tl.int32, group: tl.int32,
    frames: tl.int32, batch: tl.int32, channels: tl.tensor, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.tensor, row_stride: tl.int32,
    rows: tl.int32, columns: tl.int32, first_row: tl.int32, first_column: tl.int32,
    TAPS: tl.constexpr, WINDOW: tl.constexpr, COLUMN_STRIDE: tl.constexpr, WHOLE: tl.constexpr,
) -> None:  # fmt: skip
    sample, top, left, row, column, real = tile(height, width, WHOLE)
    corner = sample * sample_stride + top.to(tl.int64) * row_stride + left * COLUMN_STRIDE
    own = row * row_stride + column * COLUMN_STRIDE
    total = tl.zeros((SIDE * SIDE, DEPTH), tl.float32)
    kernel_sum = tl.zeros((SIDE * SIDE,), tl.float32)
    for frame in tl.range(frames, disable_licm=True, num_stages=1):
        vertical, horizontal = vertical0, horizontal0
        if frame == 1:
            vertical, horizontal = vertical1, horizontal1
        across, _, scale = rows_in_halves(load_band(horizontal + corner, own, column, real, tap_stride, TAPS, WINDOW))
        sum_across = tl.sum(across.to(tl.float32), 1) * scale  # As the products see it, so rounding divides out.
        index = (frame * batch + sample) * tl.cdiv(channels, DEPTH) + group
        image = images + index * rows * columns * DEPTH
        scale *= tl.load(scales + index)
        in_row = _in_a_row(first_column + left, columns, WINDOW)
        sum_down = tl.zeros((SIDE * SIDE,), tl.float32)
        for i in range(TAPS + SIDE - 1):
            line = tl.load(image + clamp(first_row + top + i, rows) * columns * DEPTH + in_row)
            is_tap = real & is_below(i - row, TAPS)
            down = tl.load(vertical + corner + (own + (i - row) * tap_stride), is_tap, 0.0).to(tl.float32)
            total += (down * scale)[:, None] * tl.dot(across, line)
            sum_down += down
        kernel_sum += sum_down * sum_across

    pixel = (top + row) * width + left + column
    tl.store(sums + sample * height * width + pixel, kernel_sum, real)
    total *= (1.0 / divisor(kernel_sum, normalize))[:, None]
    channel = group * DEPTH + tl.arange(0, DEPTH)[None, :]
    place = out + (sample * height * width + pixel[:, None]) * channels + channel
    tl.store(place, total, real[:, None] & (channel < channels))


@kernel
def features_backward(
    images: tl.tensor, scales: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor,
    of_vertical: tl.tensor, of_horizontal: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor, group: tl.int32,
    channels: tl.tensor, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.tensor, row_stride: tl.int32, found_tap_stride: tl.tensor,
    rows: tl.int32, columns: tl.int32, first_row: tl.int32, first_column: tl.int32,
    TAPS: tl.constexpr, WINDOW: tl.constexpr, COLUMN_STRIDE: tl.constexpr, WHOLE: tl.constexpr,
    FOUND_STRIDE: tl.constexpr,
) -> None:  # fmt: skip
    sample, top, left, row, column, real = tile(height, width, WHOLE)
    corner = sample * sample_stride + top.to(tl.int64) * row_stride + left * COLUMN_STRIDE
    own = row * row_stride + column * COLUMN_STRIDE
    first_pixel = top * width + left
    pixel = row * width + column
    found_corner = sample * TAPS * height * width + first_pixel.to(tl.int64) * FOUND_STRIDE
    index = sample * tl.cdiv(channels, DEPTH) + group
    image = images + index * rows * columns * DEPTH

    first_pixel += sample * height * width
    channel = group * DEPTH + tl.arange(0, DEPTH)[None, :]
    place = grad + (first_pixel + pixel[:, None]) * channels + channel
    grads, _, scale = rows_in_halves(tl.load(place, real[:, None] & (channel < channels), 0.0))
    scale *= tl.load(scales + index)
    through_sum = tl.load(grad_sum + first_pixel + pixel, real, 0.0) * (group == 0).to(tl.float32)
    across = load_band(horizontal + corner, own, column, real, tap_stride, TAPS, WINDOW)
    through_across = through_sum * tl.sum(across, 1)

    in_row = _in_a_row(first_column + left, columns, WINDOW)
    of_across = tl.zeros((SIDE * SIDE, WINDOW), tl.float32)
    sum_down = tl.zeros((SIDE * SIDE,), tl.float32)
    for i in range(TAPS + SIDE - 1):
        line = tl.load(image + clamp(first_row + top + i, rows) * columns * DEPTH + in_row)
        is_tap = real & is_below(i - row, TAPS)
        down = tl.load(vertical + corner + (own + (i - row) * tap_stride), is_tap, 0.0).to(tl.float32)
        of_weights = tl.dot(grads, tl.trans(line))
        of_across += down[:, None] * of_weights
        sum_down += down
        of_down = scale * tl.sum(of_weights * across, 1) + through_across
        tl.store(of_vertical + found_corner + (pixel * FOUND_STRIDE + (i - row) * found_tap_stride), of_down, is_tap)

    targets, is_tap = band_places(pixel * FOUND_STRIDE, column, real, found_tap_stride, TAPS, WINDOW)
    of_across = scale[:, None] * of_across + (through_sum * sum_down)[:, None]
    tl.store(of_horizontal + found_corner + targets, of_across, is_tap)
