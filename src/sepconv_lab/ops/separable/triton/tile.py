"""The operator as matrix products on tensor cores, for many channels.

An 8x8 tile of pixels reads a window of (K+7)^2 pixels, whose width must fit WINDOW. Shifting each pixel's horizontal
taps by its column in the tile gives a banded matrix H, [pixel, window column]. Each row of the window is a matrix R,
[window column, channel], and each pixel has one vertical tap v for it. Summed over the rows,

    out    = v * (H @ R)
    P      = grad @ R.T        the gradient of the 2-D kernel's weights in that row
    grad H = v * P             and grad v = rowsum(H * P)

A launch filters BLOCK channels of one frame. The image is channels-last, padded to whole blocks, so that rows
are copied as vectors with no mask. Its dtype is that of the products. They are summed in float32.
With SPLIT, each float32 factor is its TF32 part plus a rest, and three products give float32's accuracy. Triton's own
`tf32x3` would split each row again for every tile that reads it, and spills registers.
"""

import triton
import triton.language as tl

from sepconv_lab.ops.separable.triton.normalisation import add_kernel_sum
from sepconv_lab.ops.triton_common import as_mask, clamp, is_below, kernel, locate

SIDE = tl.constexpr(8)
SPLIT_AT_ONCE = tl.constexpr(2048)
_TF32_BITS = tl.constexpr(-(1 << 13))  # The sign, the exponent and 10 bits of the fraction.
_HALF_A_STEP = tl.constexpr(1 << 12)


@triton.jit
def _pixels(height: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, ...]:
    """The tile's sample and first pixel; each pixel's row and column in it, and whether it is real."""
    sample, y, x = locate(height, width, SIDE, SIDE)
    row, column = tl.arange(0, SIDE * SIDE)[:, None] // SIDE, tl.arange(0, SIDE * SIDE)[:, None] % SIDE
    return sample, y, x, row, column, (y + row < height) & (x + column < width)


@triton.jit
def _split(matrix: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Float32 as the nearest TF32, and the rest. Tensor cores would cut it off, which shrinks every product."""
    leading, rest = matrix, matrix
    if matrix.dtype == tl.float32:
        bits = (matrix.to(tl.int32, bitcast=True) + _HALF_A_STEP) & _TF32_BITS
        is_number = matrix == matrix  # The sum would carry a NaN into the sign.
        leading = tl.where(is_number, bits.to(tl.float32, bitcast=True), matrix)
        rest = matrix - leading
    return leading, rest


@kernel
def split_image(image: tl.tensor, leading: tl.tensor, rest: tl.tensor, count: tl.int64, SPLIT: tl.constexpr) -> None:
    """Beforehand, since the products copy the image's rows to shared memory without looking at them."""
    index = tl.program_id(0).to(tl.int64) * SPLIT_AT_ONCE + tl.arange(0, SPLIT_AT_ONCE)
    is_there = index // 16 < count // 16  # Whole blocks of channels, which lets the loads be vectors.
    parts = _split(tl.load(image + index, is_there, 0.0))
    tl.store(leading + index, parts[0], is_there)
    if SPLIT:
        tl.store(rest + index, parts[1], is_there)


@triton.jit
def _product(
    matrix: tl.tensor, matrix_rest: tl.tensor, row: tl.tensor, row_rest: tl.tensor, offsets: tl.tensor,
    TRANSPOSED: tl.constexpr, SPLIT: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    pixels, small_terms = tl.load(row + offsets), None
    pixels = tl.trans(pixels) if TRANSPOSED else pixels
    if SPLIT:
        rest = tl.load(row_rest + offsets)
        small_terms = tl.dot(matrix_rest, pixels, input_precision="tf32")
        small_terms = tl.dot(matrix, tl.trans(rest) if TRANSPOSED else rest, small_terms, input_precision="tf32")
    return tl.dot(matrix, pixels, small_terms, input_precision="tf32")


@kernel
def forward(
    image: tl.tensor, image_rest: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, out: tl.tensor,
    sums_before: tl.tensor, sums: tl.tensor, adds: tl.int32, normalize: tl.int32,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    image_height: tl.int32, image_width: tl.int32, top: tl.int32, left: tl.int32,
    SPLIT: tl.constexpr, WINDOW: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x, row, column, real = _pixels(height, width)
    own = sample * sample_stride + (y + row) * row_stride + (x + column) * column_stride
    tap = tl.arange(0, WINDOW)[None, :] - column
    across = tl.load(horizontal + own + tap * tap_stride, real & (tap >= 0) & (tap < taps), 0.0)
    sum_across = tl.sum(across.to(tl.float32), 1, keep_dims=True)
    across, across_rest = _split(across.to(image.dtype.element_ty))

    depth, channel = tl.cdiv(channels, BLOCK) * BLOCK, first_channel // BLOCK * BLOCK + tl.arange(0, BLOCK)[None, :]
    in_row = clamp(left + x + tl.arange(0, WINDOW)[:, None], image_width) * depth + channel
    total, sum_down = tl.zeros((SIDE * SIDE, BLOCK), tl.float32), tl.zeros((SIDE * SIDE, 1), tl.float32)
    weights = vertical + own - row * tap_stride
    for i in range(taps + SIDE - 1):
        start = (sample * image_height + clamp(top + y + i, image_height)) * (image_width * depth)
        down = tl.load(weights + i * tap_stride, real & is_below(i - row, taps), 0.0).to(tl.float32)
        total += down * _product(across, across_rest, image + start, image_rest + start, in_row, False, SPLIT)
        sum_down += down

    pixel = (y + row) * width + x + column
    divisor = add_kernel_sum(sums_before, sums, sample * height * width + pixel, sum_down * sum_across, real, adds)
    place, is_there = out + (sample * channels + channel) * height * width + pixel, real & (channel < channels)
    total += tl.load(place, is_there & as_mask(adds != 0), 0.0)
    tl.store(place, total * tl.where(normalize != 0, 1 / divisor, 1.0), is_there)


@kernel
def kernel_gradients(
    image: tl.tensor, image_rest: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor,
    grad_sum: tl.tensor, grad_vertical: tl.tensor, grad_horizontal: tl.tensor,
    out_tap_stride: tl.int32, out_pixel_stride: tl.int32, grad_channel_stride: tl.int64, grad_pixel_stride: tl.int64,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    image_height: tl.int32, image_width: tl.int32, top: tl.int32, left: tl.int32,
    SPLIT: tl.constexpr, WINDOW: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x, row, column, real = _pixels(height, width)
    own = sample * sample_stride + (y + row) * row_stride + (x + column) * column_stride
    pixel = ((y + row) * width + x + column).to(tl.int64)
    own_out = sample * taps * height * width + pixel * out_pixel_stride
    tap = tl.arange(0, WINDOW)[None, :] - column
    in_band = real & (tap >= 0) & (tap < taps)
    across = tl.load(horizontal + own + tap * tap_stride, in_band, 0.0).to(tl.float32)
    through_sum = tl.load(grad_sum + sample * height * width + pixel, real & as_mask(first_channel == 0), 0.0)

    depth, channel = tl.cdiv(channels, BLOCK) * BLOCK, first_channel // BLOCK * BLOCK + tl.arange(0, BLOCK)[None, :]
    offset = sample * channels * height * width + channel * grad_channel_stride + pixel * grad_pixel_stride
    grads = tl.load(grad + offset, real & (channel < channels), 0.0)
    scale = tl.maximum(tl.max(tl.abs(grads), 1, keep_dims=True), 1e-30)  # Or they would underflow in float16.
    grads, grads_rest = _split((grads / scale).to(image.dtype.element_ty))
    in_row = clamp(left + x + tl.arange(0, WINDOW)[:, None], image_width) * depth + channel

    of_across, sum_down = tl.zeros((SIDE * SIDE, WINDOW), tl.float32), tl.zeros((SIDE * SIDE, 1), tl.float32)
    through_across = through_sum * tl.sum(across, 1, keep_dims=True)
    weights, place = vertical + own - row * tap_stride, grad_vertical + own_out - row.to(tl.int64) * out_tap_stride
    for i in range(taps + SIDE - 1):
        start = (sample * image_height + clamp(top + y + i, image_height)) * (image_width * depth)
        is_tap = real & is_below(i - row, taps)
        down = tl.load(weights + i * tap_stride, is_tap, 0.0).to(tl.float32)
        of_weights = _product(grads, grads_rest, image + start, image_rest + start, in_row, True, SPLIT)
        of_across += down * of_weights
        sum_down += down
        of_down = scale * tl.sum(of_weights * across, 1, keep_dims=True) + through_across
        tl.store(place + out_tap_stride.to(tl.int64) * i, of_down, is_tap)
    place = grad_horizontal + own_out + tap.to(tl.int64) * out_tap_stride
    tl.store(place, scale * of_across + through_sum * sum_down, in_band)
