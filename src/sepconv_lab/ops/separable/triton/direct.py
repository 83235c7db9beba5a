"""The operator in float32 multiply-adds, for colour and for GPUs without suitable tensor cores.

A thread owns one column of ROWS output pixels, and keeps CHUNK of their horizontal taps in registers while it walks
down the window. So each horizontal tap is loaded once, and each pixel that is loaded feeds ROWS multiply-adds.
A launch filters three channels of one frame. They are interleaved and padded, so that offsets within a row are
constants in the instructions. Kernels have any strides. Blocks are indexed [row, column].
"""

# Triton has no lists, so tuples grow in unrolled loops.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl

from sepconv_lab.ops.separable.triton.normalisation import add_kernel_sum
from sepconv_lab.ops.triton_common import as_mask, clamp, is_below, kernel, locate

CHANNELS = tl.constexpr(3)
_ROWS_SUMMED_PLAINLY = tl.constexpr(8)  # Between two compensated additions, which are then too cheap to turn off.


@triton.jit
def _pixels(height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The block's sample and first row; each pixel's row in it, and its place, clamped so that loads need no mask."""
    sample, top, left = locate(height, width, ROWS, COLUMNS)
    row, x = tl.arange(0, ROWS)[:, None], left + tl.arange(0, COLUMNS)[None, :]
    return sample, top, row, clamp(top + row, height), clamp(x, width), (top + row < height) & (x < width)


@triton.jit
def _chunk(
    horizontal: tl.tensor, tap_stride: tl.tensor, first: tl.tensor, taps: tl.tensor, CHUNK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    found = ()
    for j in tl.static_range(CHUNK):
        found += (tl.load(horizontal + (first + j) * tap_stride, as_mask(first + j < taps), 0.0).to(tl.float32),)
    return found


@triton.jit
def _kahan_add(totals: tl.tuple, terms: tl.tuple) -> tuple[tl.tuple, tl.tuple]:
    """The new totals, and what rounding has left out of them."""
    sums, rests = (), ()
    for c in tl.static_range(CHANNELS):
        sums += (totals[c] + terms[c],)
        rests += (terms[c] - (sums[c] - totals[c]),)
    return sums, rests


@kernel
def forward(
    windows: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, out: tl.tensor,
    sums_before: tl.tensor, sums: tl.tensor, adds: tl.int32, normalize: tl.int32,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    window_rows: tl.int32, window_columns: tl.int32,
    CHUNK: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    sample, top, row, y, x, real = _pixels(height, width, ROWS, COLUMNS)
    own = sample * sample_stride + y * row_stride + x * column_stride
    zero = tl.zeros((ROWS, COLUMNS), tl.float32)
    totals, pending = (zero, zero, zero), (zero, zero, zero)
    for first in range(0, taps, CHUNK):
        across = _chunk(horizontal + own, tap_stride, first, taps, CHUNK)
        pixels = windows + ((sample * window_rows + top) * window_columns + x + first) * CHANNELS
        weights = vertical + own - row * tap_stride
        for group in range(0, taps + ROWS - 1, _ROWS_SUMMED_PLAINLY):
            for i in range(group, tl.minimum(group + _ROWS_SUMMED_PLAINLY, taps + ROWS - 1)):
                down, updated = tl.load(weights, is_below(i - row, taps), 0.0).to(tl.float32), ()
                for c in tl.static_range(CHANNELS):
                    filtered = tl.load(pixels + c) * across[0]
                    for j in tl.static_range(1, CHUNK):
                        filtered += tl.load(pixels + (j * CHANNELS + c)) * across[j]
                    updated += (pending[c] + filtered * down,)
                pending = updated
                pixels += window_columns * CHANNELS
                weights += tap_stride
            totals, pending = _kahan_add(totals, pending)
    sum_down, sum_across = zero, zero
    for tap in range(taps):
        sum_down += tl.load(vertical + own + tap * tap_stride).to(tl.float32)
        sum_across += tl.load(horizontal + own + tap * tap_stride).to(tl.float32)
    divisor = add_kernel_sum(sums_before, sums, (sample * height + y) * width + x, sum_down * sum_across, real, adds)
    for c in tl.static_range(CHANNELS):
        place = out + ((sample * channels + first_channel + c) * height + y) * width + x
        is_there = real & as_mask(first_channel + c < channels)
        total = totals[c] + tl.load(place, is_there & as_mask(adds != 0), 0.0)
        tl.store(place, tl.where(normalize != 0, total / divisor, total), is_there)


@kernel
def kernel_gradients(
    windows: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor,
    grad_vertical: tl.tensor, grad_horizontal: tl.tensor, out_tap_stride: tl.int32, out_pixel_stride: tl.int32,
    grad_channel_stride: tl.int64, grad_pixel_stride: tl.int64,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    window_rows: tl.int32, window_columns: tl.int32,
    CHUNK: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient of one weight of the 2-D kernel takes three multiply-adds, and passing it to both factors two."""
    sample, top, row, y, x, real = _pixels(height, width, ROWS, COLUMNS)
    own, pixel = sample * sample_stride + y * row_stride + x * column_stride, (y * width + x).to(tl.int64)
    own_out = sample * taps * height * width + pixel * out_pixel_stride
    through_sum = tl.load(grad_sum + sample * height * width + pixel, as_mask(first_channel == 0), 0.0)
    grads = ()
    for c in tl.static_range(CHANNELS):
        offset = sample * channels * height * width + (first_channel + c) * grad_channel_stride
        grads += (tl.load(grad + offset + pixel * grad_pixel_stride, as_mask(first_channel + c < channels), 0.0),)
    for first in range(0, taps, CHUNK):
        across, of_across = _chunk(horizontal + own, tap_stride, first, taps, CHUNK), ()
        for _j in tl.static_range(CHUNK):
            of_across += (tl.zeros((ROWS, COLUMNS), tl.float32),)
        pixels = windows + ((sample * window_rows + top) * window_columns + x + first) * CHANNELS
        weights = vertical + own - row * tap_stride
        place = grad_vertical + own_out - row.to(tl.int64) * out_tap_stride
        for i in range(taps + ROWS - 1):
            is_tap = real & is_below(i - row, taps)
            down = tl.load(weights, is_tap, 0.0).to(tl.float32)
            of_down, updated = tl.load(place, is_tap & as_mask(first + first_channel > 0), 0.0), ()
            for j in tl.static_range(CHUNK):
                of_weight = through_sum
                for c in tl.static_range(CHANNELS):
                    of_weight += tl.load(pixels + (j * CHANNELS + c)) * grads[c]
                of_down += of_weight * across[j]
                updated += (of_across[j] + of_weight * down,)
            of_across = updated
            tl.store(place, of_down, is_tap)
            pixels += window_columns * CHANNELS
            weights += tap_stride
            place += out_tap_stride
        place = grad_horizontal + own_out + out_tap_stride.to(tl.int64) * first
        for j in tl.static_range(CHUNK):
            is_tap = real & as_mask(first + j < taps)
            tl.store(place, of_across[j] + tl.load(place, is_tap & as_mask(first_channel > 0), 0.0), is_tap)
            place += out_tap_stride
        tl.debug_barrier()  # The next chunk reads what this one stored.


@kernel
def window_gradient(
    vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, out: tl.tensor,
    channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Each image pixel gathers from the outputs that read it: no atomics, so the result is repeatable.

    Training never needs this gradient, so it stays simple, and its tensors are contiguous.
    """
    out_height, out_width = height + taps - 1, width + taps - 1
    channel, top, _, y, x, real = _pixels(out_height, out_width, ROWS, COLUMNS)
    plane = height.to(tl.int64) * width
    own = channel // channels * taps * plane
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for i in range(tl.maximum(top - height + 1, 0), tl.minimum(top + ROWS, taps)):
        partial = tl.zeros((ROWS, COLUMNS), tl.float32)
        for j in range(taps):
            reads, reader = is_below(y - i, height) & is_below(x - j, width), (y - i) * width + x - j
            down = tl.load(vertical + own + i * plane + reader, reads, 0.0).to(tl.float32)
            across = tl.load(horizontal + own + j * plane + reader, reads, 0.0).to(tl.float32)
            partial += tl.load(grad + channel * plane + reader, reads, 0.0) * down * across
        total += partial
    tl.store(out + (channel * out_height + y) * out_width + x, total, real)
