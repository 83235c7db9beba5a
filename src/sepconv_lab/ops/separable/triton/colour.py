"""The operator on tensor cores, as exact as float32: one matrix product for each channel's window.

With the banded matrices of `bands`, and each pixel's `grad` of that channel,

    out         = rowsum((across @ window.T) * down)
    grad down   = grad * (across @ window.T)
    grad across = grad * (down @ window)

Each factor is in two `halves`. Kernels in half precision have no rest, which saves one product of three.
"""

# Triton has no lists, so tuples grow in unrolled loops.
# mypy: disable-error-code="assignment"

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
from sepconv_lab.ops.triton_common import kernel

_MOST_CHANNELS = 8  # That one program of the forward pass filters.
_LAUNCH = {"num_warps": 4, "num_stages": 1}  # A cap on registers slowed these kernels on an H100.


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
    halves = _padded_planes(images, kernels[0], origin)
    out = images[0].new_empty(batch, channels, height, width, dtype=torch.float32)
    sums = out.new_empty(batch, 1, height, width)

    programs = triton_common.blocks(out, SIDE.value, SIDE.value)
    sizes = batch, channels, height, width, *kernels[0].stride()[:3]
    for first in range(0, channels, _MOST_CHANNELS):
        options = bands.options_for(kernels[0]) | _LAUNCH
        options |= {"FRAMES": len(images), "CHANNELS": min(channels - first, _MOST_CHANNELS)}
        operands = *halves, *kernels, out, sums, int(normalize), first
        triton_common.launch(colour_forward, programs, *operands, *sizes, **options)
    return out, sums


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    halves = _padded_planes([image], vertical, origin)
    grads = grad.contiguous(), grad_sum.contiguous()
    programs = triton_common.blocks(vertical, SIDE.value, SIDE.value)

    def gradient_of(own: Tensor, other: Tensor, is_vertical: bool) -> Tensor:
        (other,) = bands.with_equal_strides([other])
        found = empty_kernel_like(own, bands.gradient_dtype(own))
        tap_stride, pixel_stride = dense_strides(found)
        sizes = *grad.shape[2:], *other.stride()[:3], tap_stride
        options = bands.options_for(other) | _LAUNCH
        options |= {"FOUND_STRIDE": pixel_stride, "VERTICAL": is_vertical, "CHANNELS": grad.shape[1]}
        triton_common.launch(colour_backward, programs, *halves, other, found, *grads, *sizes, **options)
        return found

    return gradient_of(vertical, horizontal, True), gradient_of(horizontal, vertical, False)


def _padded_planes(images: Sequence[Tensor], kernel: Tensor, origin: Origin) -> Halves:
    """Padded so that every window is aligned and needs no mask."""
    margin = bands.options_for(kernel)["WINDOW"] - SIDE.value
    size = [triton.cdiv(side, SIDE.value) * SIDE.value + margin for side in kernel.shape[2:]]
    return images_in_halves(images, origin, size, depth=1, exact=True)


@triton.jit
def _window_places(
    top: tl.tensor, left: tl.tensor, height: tl.tensor, width: tl.tensor, WINDOW: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Returns the offsets of the tile's window in a padded plane, and that plane's size."""
    rows = (tl.cdiv(height, SIDE) + WINDOW // SIDE - 1) * SIDE
    columns = (tl.cdiv(width, SIDE) + WINDOW // SIDE - 1) * SIDE
    lines = (top + tl.arange(0, WINDOW)) * columns
    return lines[:, None] + left + tl.arange(0, WINDOW)[None, :], rows.to(tl.int64) * columns


@triton.jit
def _times_window(
    band: tl.tensor, band_rest: tl.tensor, leading: tl.tensor, rest: tl.tensor, places: tl.tensor,
    TRANSPOSED: tl.constexpr, BAND_HAS_REST: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    window = tl.load(leading + places)
    window_rest = tl.load(rest + places)
    if TRANSPOSED:
        window = tl.trans(window)
        window_rest = tl.trans(window_rest)
    small_terms = None
    if BAND_HAS_REST:
        small_terms = tl.dot(band_rest, window)
    return tl.dot(band, window, tl.dot(band, window_rest, small_terms))


@kernel
def colour_forward(
    leading: tl.tensor, rest: tl.tensor, scales: tl.tensor,
    vertical0: tl.tensor, vertical1: tl.tensor, horizontal0: tl.tensor, horizontal1: tl.tensor,
    out: tl.tensor, sums: tl.tensor, normalize: tl.int32, first_channel: tl.int32,
    batch: tl.int32, channels: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.tensor, row_stride: tl.int32,
    TAPS: tl.constexpr, WINDOW: tl.constexpr, COLUMN_STRIDE: tl.constexpr, WHOLE: tl.constexpr,
    FRAMES: tl.constexpr, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    sample, top, left, row, column, real = tile(height, width, WHOLE)
    corner = sample * sample_stride + top.to(tl.int64) * row_stride + left * COLUMN_STRIDE
    own = row * row_stride + column * COLUMN_STRIDE
    places, plane_size = _window_places(top, left, height, width, WINDOW)
    HAS_REST: tl.constexpr = vertical0.dtype.element_ty == tl.float32

    kernel_sum = tl.zeros((SIDE * SIDE,), tl.float32)
    totals = ()
    for _channel in tl.static_range(CHANNELS):
        totals += (kernel_sum,)
    for frame in tl.range(FRAMES, disable_licm=True, num_stages=1):  # Not unrolled, or it spills.
        vertical, horizontal = vertical0, horizontal0
        if frame == 1:
            vertical, horizontal = vertical1, horizontal1
        across = load_band(horizontal + corner, own, column, real, tap_stride, TAPS, WINDOW)
        across_sum = tl.sum(across, 1)
        if HAS_REST:  # For each type, the order that spills the fewest registers.
            down = load_band(vertical + corner, own, row, real, tap_stride, TAPS, WINDOW)
            kernel_sum += across_sum * tl.sum(down, 1)
        across, across_rest, scale = rows_in_halves(across)
        if not HAS_REST:
            down = load_band(vertical + corner, own, row, real, tap_stride, TAPS, WINDOW)
            kernel_sum += across_sum * tl.sum(down, 1)
        first_plane = (frame * batch + sample) * channels + first_channel
        down *= scale[:, None]
        updated = ()
        for c in tl.static_range(CHANNELS):
            start = (first_plane + c) * plane_size
            rows = _times_window(across, across_rest, leading + start, rest + start, places, True, HAS_REST)
            updated += (totals[c] + tl.sum(rows * down, 1) * tl.load(scales + first_plane + c),)
        totals = updated

    pixel = (top + row) * width + left + column
    tl.store(sums + sample * height * width + pixel, kernel_sum, real)
    factor = 1.0 / divisor(kernel_sum, normalize)
    for c in tl.static_range(CHANNELS):
        tl.store(out + (sample * channels + first_channel + c) * height * width + pixel, totals[c] * factor, real)


@kernel
def colour_backward(
    leading: tl.tensor, rest: tl.tensor, scales: tl.tensor, other: tl.tensor, found: tl.tensor,
    grad: tl.tensor, grad_sum: tl.tensor, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.tensor, row_stride: tl.int32, found_tap_stride: tl.tensor,
    TAPS: tl.constexpr, WINDOW: tl.constexpr, COLUMN_STRIDE: tl.constexpr, WHOLE: tl.constexpr,
    FOUND_STRIDE: tl.constexpr, VERTICAL: tl.constexpr, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    """Finds the gradient of a frame's vertical kernel from its horizontal one, or the reverse."""
    sample, top, left, row, column, real = tile(height, width, WHOLE)
    if VERTICAL:
        shift, others_shift = row, column
    else:
        shift, others_shift = column, row
    other += sample * sample_stride + top.to(tl.int64) * row_stride + left * COLUMN_STRIDE
    band = load_band(other, row * row_stride + column * COLUMN_STRIDE, others_shift, real, tap_stride, TAPS, WINDOW)
    corner = top * width + left
    own = row * width + column
    through_sum = tl.load(grad_sum + sample * height * width + corner + own, real, 0.0) * tl.sum(band, 1)
    band, band_rest, scale = rows_in_halves(band)

    places, plane_size = _window_places(top, left, height, width, WINDOW)
    HAS_REST: tl.constexpr = other.dtype.element_ty == tl.float32
    total = tl.zeros((SIDE * SIDE, WINDOW), tl.float32)
    for channel in tl.range(CHANNELS, loop_unroll_factor=min(CHANNELS, 4)):
        plane = sample * CHANNELS + channel
        weight = tl.load(grad + plane * height * width + corner + own, real, 0.0) * tl.load(scales + plane)
        start = plane * plane_size
        rows = _times_window(band, band_rest, leading + start, rest + start, places, VERTICAL, HAS_REST)
        total += weight[:, None] * rows

    found += sample * TAPS * height * width + corner.to(tl.int64) * FOUND_STRIDE
    targets, is_tap = band_places(own * FOUND_STRIDE, shift, real, found_tap_stride, TAPS, WINDOW)
    tl.store(found + targets, total * scale[:, None] + through_sum[:, None], is_tap)
