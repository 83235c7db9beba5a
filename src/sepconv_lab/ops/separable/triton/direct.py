"""The operator in full float32, for colour frames and for GPUs without suitable tensor cores.

A thread owns one column of ROWS output pixels. It holds GROUP x ROWS partial sums in registers, so
GROUP loads of the image and ROWS loads of a kernel feed GROUP x ROWS multiply-adds. Tensors are
contiguous, and blocks are indexed [group, row, column]. Kernels are cast as they are loaded.
"""

import triton
import triton.language as tl

from sepconv_lab.ops.separable.triton.common import clamp, guarded_divisor, kernel, locate


@triton.jit
def _pixels(
    y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Rows within the block, columns, offsets in a plane (clamped, so loads need no mask), and which are real."""
    row = tl.arange(0, ROWS)[None, :, None]
    column = x.to(tl.int32) + tl.arange(0, COLUMNS)[None, None, :]
    offsets = clamp(y + row, height) * width.to(tl.int32) + clamp(column, width)
    return row, column, offsets, (y + row < height) & (column < width)


@triton.jit
def _filter_rows(
    image_rows: tl.tensor, first_column: tl.tensor, image_width: tl.tensor, horizontal: tl.tensor, offsets: tl.tensor,
    plane: tl.tensor, taps: tl.tensor, GROUP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """GROUP image rows, each filtered by the horizontal kernel of each output row."""
    filtered = tl.zeros((GROUP, ROWS, COLUMNS), tl.float32)
    for tap in range(taps.to(tl.int32)):
        pixels = tl.load(image_rows + clamp(first_column + tap, image_width))
        filtered += pixels * tl.load(horizontal + tap * plane + offsets).to(tl.float32)
    return filtered


@triton.jit
def _tap_sum(weights: tl.tensor, offsets: tl.tensor, plane: tl.tensor, taps: tl.tensor) -> tl.tensor:
    total = tl.zeros(offsets.shape, tl.float32)
    for tap in range(taps.to(tl.int32)):
        total += tl.load(weights + tap * plane + offsets).to(tl.float32)
    return total


@kernel
def forward(
    first_image: tl.tensor, first_vertical: tl.tensor, first_horizontal: tl.tensor,
    last_image: tl.tensor, last_vertical: tl.tensor, last_horizontal: tl.tensor,
    out: tl.tensor, kernel_sums: tl.tensor, frames: tl.int64, normalize: tl.int64,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64,
    image_height: tl.int64, image_width: tl.int64, top: tl.int64, left: tl.int64,
    kahan: tl.int64, GROUP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x = locate(height, width, ROWS, COLUMNS)
    row, column, offsets, real = _pixels(y, x, height, width, ROWS, COLUMNS)
    group = tl.arange(0, GROUP)[:, None, None]
    plane = height.to(tl.int64) * width
    own = sample * taps * plane

    kernel_sum = tl.zeros((1, ROWS, COLUMNS), tl.float32)
    for frame in range(frames):
        down = _tap_sum(tl.where(frame == 0, first_vertical, last_vertical) + own, offsets, plane, taps)
        kernel_sum += down * _tap_sum(
            tl.where(frame == 0, first_horizontal, last_horizontal) + own, offsets, plane, taps
        )
    tl.store(kernel_sums + sample * plane + offsets, kernel_sum, real)

    for index in range(channels):
        channel = sample * channels + index
        total = tl.zeros((1, ROWS, COLUMNS), tl.float32)
        lost = tl.zeros((1, ROWS, COLUMNS), tl.float32)
        for frame in range(frames):
            image = tl.where(frame == 0, first_image, last_image) + channel * image_height * image_width
            vertical = tl.where(frame == 0, first_vertical, last_vertical) + own
            horizontal = tl.where(frame == 0, first_horizontal, last_horizontal) + own
            for first in range(0, taps.to(tl.int32) + ROWS - 1, GROUP):
                image_rows = image + clamp(top + y + first + group, image_height) * image_width.to(tl.int32)
                filtered = _filter_rows(
                    image_rows,
                    left.to(tl.int32) + column,
                    image_width,
                    horizontal,
                    offsets,
                    plane,
                    taps,
                    GROUP,
                    ROWS,
                    COLUMNS,
                )
                tap = first + group - row
                weights = tl.load(vertical + tap * plane + offsets, (tap >= 0) & (tap < taps), 0.0)
                term = tl.sum(filtered * weights.to(tl.float32), 0, keep_dims=True) - lost
                previous = total
                total += term
                if kahan != 0:
                    lost = (total - previous) - term
        if normalize != 0:
            total /= guarded_divisor(kernel_sum)
        tl.store(out + channel * plane + offsets, total, real)


@kernel
def vertical_gradient(
    image: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor, out: tl.tensor,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64,
    image_height: tl.int64, image_width: tl.int64, top: tl.int64, left: tl.int64,
    GROUP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x = locate(height, width, ROWS, COLUMNS)
    row, column, offsets, real = _pixels(y, x, height, width, ROWS, COLUMNS)
    group = tl.arange(0, GROUP)[:, None, None]
    plane = height.to(tl.int64) * width
    own = sample * taps * plane
    through_sum = tl.load(grad_sum + sample * plane + offsets) * _tap_sum(horizontal + own, offsets, plane, taps)

    for first in range(0, taps.to(tl.int32) + ROWS - 1, GROUP):
        row_offsets = clamp(top + y + first + group, image_height) * image_width.to(tl.int32)
        total = tl.zeros((GROUP, ROWS, COLUMNS), tl.float32) + through_sum
        for index in range(channels):
            channel = sample * channels + index
            image_rows = image + channel * image_height * image_width + row_offsets
            filtered = _filter_rows(
                image_rows,
                left.to(tl.int32) + column,
                image_width,
                horizontal + own,
                offsets,
                plane,
                taps,
                GROUP,
                ROWS,
                COLUMNS,
            )
            total += filtered * tl.load(grad + channel * plane + offsets)
        tap = first + group - row
        tl.store(out + own + tap * plane + offsets, total, real & (tap >= 0) & (tap < taps))


@kernel
def horizontal_gradient(
    image: tl.tensor, vertical: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor, out: tl.tensor,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64,
    image_height: tl.int64, image_width: tl.int64, top: tl.int64, left: tl.int64,
    GROUP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    sample, y, x = locate(height, width, ROWS, COLUMNS)
    row, column, offsets, real = _pixels(y, x, height, width, ROWS, COLUMNS)
    group = tl.arange(0, GROUP)[:, None, None]
    plane = height.to(tl.int64) * width
    own = sample * taps * plane
    through_sum = tl.load(grad_sum + sample * plane + offsets) * _tap_sum(vertical + own, offsets, plane, taps)

    for first in range(0, taps.to(tl.int32), GROUP):
        image_columns = clamp(left.to(tl.int32) + column + first + group, image_width)
        total = tl.zeros((GROUP, ROWS, COLUMNS), tl.float32) + through_sum
        for index in range(channels):
            channel = sample * channels + index
            grads = tl.load(grad + channel * plane + offsets)
            for image_row in range(taps.to(tl.int32) + ROWS - 1):
                start = (channel * image_height + clamp(top + y + image_row, image_height)) * image_width
                tap = image_row - row
                weights = tl.load(vertical + own + tap * plane + offsets, (tap >= 0) & (tap < taps), 0.0)
                total += tl.load(image + start + image_columns) * (weights.to(tl.float32) * grads)
        tl.store(out + own + (first + group) * plane + offsets, total, real & (first + group < taps))


@kernel
def window_gradient(
    vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, out: tl.tensor,
    channels: tl.int64, taps: tl.int64, height: tl.int64, width: tl.int64, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Each image pixel gathers from the outputs that read it: no atomics, so the result is repeatable."""
    out_height, out_width = height + taps - 1, width + taps - 1
    channel, y, x = locate(out_height, out_width, ROWS, COLUMNS)
    row, column, offsets, real = _pixels(y, x, out_height, out_width, ROWS, COLUMNS)
    plane = height.to(tl.int64) * width
    own = channel // channels * taps * plane
    total = tl.zeros((1, ROWS, COLUMNS), tl.float32)
    for i in range(tl.maximum(y - height + 1, 0), tl.minimum(y + ROWS, taps)):
        partial = tl.zeros((1, ROWS, COLUMNS), tl.float32)
        for j in range(taps):
            reader_y, reader_x = y + row - i, column - j
            reads = (reader_y >= 0) & (reader_y < height) & (reader_x >= 0) & (reader_x < width)
            reader = reader_y * width + reader_x
            down = tl.load(vertical + own + i * plane + reader, reads, 0.0).to(tl.float32)
            across = tl.load(horizontal + own + j * plane + reader, reads, 0.0).to(tl.float32)
            partial += tl.load(grad + channel * plane + reader, reads, 0.0) * down * across
        total += partial
    tl.store(out + channel * out_height * out_width + offsets, total, real)
