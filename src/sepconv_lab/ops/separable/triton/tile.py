"""The operator as matrix products on tensor cores, for many channels.

An 8x8 tile of pixels reads a window of (K+7)^2 pixels, which must fit WINDOW^2. Shifting each pixel's
taps by its place in the tile gives two banded matrices, [pixel, position in the window], and then

    out             = rowsum((Hb @ window.T) * Vb)
    grad_vertical   = sum over channels of grad * (Hb @ window.T)
    grad_horizontal = sum over channels of grad * (Vb @ window)

Products take their inputs as DOT (float32 meaning TF32, or a 16-bit type) and accumulate in float32.
Kernels are channels-last, as the network makes them; the other tensors are contiguous.
"""

import triton
import triton.language as tl

from sepconv_lab.ops.separable.triton.common import clamp, guarded_divisor, kernel, locate

SIDE = tl.constexpr(8)


@triton.jit
def _pixels(
    height: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The tile's sample and first pixel; each pixel's row and column in it, and whether it is real."""
    sample, y, x = locate(height, width, SIDE, SIDE)
    row, column = tl.arange(0, SIDE * SIDE) // SIDE, tl.arange(0, SIDE * SIDE) % SIDE
    return sample, y, x, row, column, (y + row < height) & (x + column < width)


@triton.jit
def _band(
    pixel: tl.tensor, shift: tl.tensor, real: tl.tensor, taps: tl.tensor, WINDOW: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Offsets and mask of a banded matrix."""
    position = tl.arange(0, WINDOW)[None, :]
    tap = position - shift[:, None]
    return (pixel * taps - shift)[:, None] + position, real[:, None] & (tap >= 0) & (tap < taps.to(tl.int32))


@triton.jit
def _window(
    y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor, TRANSPOSED: tl.constexpr, WINDOW: tl.constexpr
) -> tl.tensor:
    rows = clamp(y + tl.arange(0, WINDOW), height) * width.to(tl.int32)
    columns = clamp(x + tl.arange(0, WINDOW), width)
    return rows[None, :] + columns[:, None] if TRANSPOSED else rows[:, None] + columns[None, :]


@kernel
def forward(
    first_image: tl.tensor, first_vertical: tl.tensor, first_horizontal: tl.tensor,
    last_image: tl.tensor, last_vertical: tl.tensor, last_horizontal: tl.tensor,
    out: tl.tensor, kernel_sums: tl.tensor, frames: tl.int64, normalize: tl.int64,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64,
    image_height: tl.int64, image_width: tl.int64, top: tl.int64, left: tl.int64,
    DOT: tl.constexpr, WINDOW: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x, row, column, real = _pixels(height, width)
    offsets = (y + row) * width + x + column
    pixel = sample * height * width + offsets
    window = _window(top + y, left + x, image_height, image_width, True, WINDOW)
    kernel_sum = tl.zeros((SIDE * SIDE,), tl.float32)
    # One frame at a time, adding up in `out`: the matrices of two frames would not fit in registers.
    for frame in tl.range(frames, disable_licm=True):
        image = tl.where(frame == 0, first_image, last_image)
        band, inside = _band(pixel, row, real, taps, WINDOW)
        down = tl.load(tl.where(frame == 0, first_vertical, last_vertical) + band, inside, 0.0).to(tl.float32)
        band, inside = _band(pixel, column, real, taps, WINDOW)
        across = tl.load(tl.where(frame == 0, first_horizontal, last_horizontal) + band, inside, 0.0).to(tl.float32)
        kernel_sum += tl.sum(down, 1) * tl.sum(across, 1)
        divisor = tl.where((normalize != 0) & (frame == frames - 1), guarded_divisor(kernel_sum), 1.0)
        for index in range(channels):
            channel = sample * channels + index
            pixels = tl.load(image + channel * image_height * image_width + window)
            total = tl.sum(tl.dot(across.to(DOT), pixels.to(DOT), input_precision="tf32") * down, 1)
            total += tl.load(out + channel * height * width + offsets, real & (frame > 0), 0.0)
            tl.debug_barrier()  # Several threads may read a pixel that one of them is about to overwrite.
            tl.store(out + channel * height * width + offsets, total / divisor, real)
        tl.debug_barrier()
    tl.store(kernel_sums + pixel, kernel_sum, real)


@kernel
def kernel_gradient(
    image: tl.tensor, other: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor, out: tl.tensor,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64,
    image_height: tl.int64, image_width: tl.int64, top: tl.int64, left: tl.int64,
    VERTICAL: tl.constexpr, DOT: tl.constexpr, WINDOW: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient of one kernel, from the `other` one."""
    sample, y, x, row, column, real = _pixels(height, width)
    offsets = (y + row) * width + x + column
    pixel = sample * height * width + offsets
    window = _window(top + y, left + x, image_height, image_width, VERTICAL, WINDOW)
    band, inside = _band(pixel, column if VERTICAL else row, real, taps, WINDOW)
    weights = tl.load(other + band, inside, 0.0).to(tl.float32)
    through_sum = tl.load(grad_sum + pixel, real, 0.0) * tl.sum(weights, 1)
    total = tl.zeros((SIDE * SIDE, WINDOW), tl.float32) + through_sum[:, None]
    for index in range(channels):
        channel = sample * channels + index
        pixels = tl.load(image + channel * image_height * image_width + window)
        grads = tl.load(grad + channel * height * width + offsets, real, 0.0)
        total += grads[:, None] * tl.dot(weights.to(DOT), pixels.to(DOT), input_precision="tf32")
    band, inside = _band(pixel, row if VERTICAL else column, real, taps, WINDOW)
    tl.store(out + band, total, inside)
