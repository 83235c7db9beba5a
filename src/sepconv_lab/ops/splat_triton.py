"""Forward warping on a GPU: one launch for each pass. Blocks are indexed [pixel, channel]. The flow is contiguous."""

import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.triton_common import is_below, kernel, locate

_BLOCK = {"PIXELS": 64, "CHANNELS": 4, "num_warps": 2}


@kernel
def splat(
    image: tl.tensor, flow: tl.tensor, out: tl.tensor, grad_image: tl.tensor, grad_flow: tl.tensor,
    channels: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, channel_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    BACKWARD: tl.constexpr, PIXELS: tl.constexpr, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    """Forward adds to `out`. Backward reads it as the gradient, at the same places."""
    sample, y, x = locate(height, width, 1, PIXELS)
    x += tl.arange(0, PIXELS)[:, None]
    plane, pixel = height.to(tl.int64) * width, y * width + x
    across = x + tl.load(flow + 2 * sample * plane + pixel, x < width, 0.0)
    down = y + tl.load(flow + (2 * sample + 1) * plane + pixel, x < width, 0.0)
    lands = (x < width) & (across >= -1) & (across < width) & (down >= -1) & (down < height)  # No NaN does.
    across, down = tl.where(lands, across, 0.0), tl.where(lands, down, 0.0)
    left, top = tl.floor(across), tl.floor(down)
    of_across, of_down = tl.zeros((PIXELS, CHANNELS), tl.float32), tl.zeros((PIXELS, CHANNELS), tl.float32)
    for first in range(0, channels, CHANNELS):
        channel = first + tl.arange(0, CHANNELS)[None, :]
        real, start = (x < width) & (channel < channels), (sample * channels + channel) * plane
        source = image + sample * sample_stride + channel * channel_stride + y * row_stride + x * column_stride
        values, of_values = tl.load(source, real & lands, 0.0), tl.zeros((PIXELS, CHANNELS), tl.float32)
        for i in tl.static_range(2):
            for j in tl.static_range(2):
                row, column = top.to(tl.int32) + i, left.to(tl.int32) + j
                inside = real & lands & is_below(row, height) & is_below(column, width)
                row_share, column_share = 1 - i + (2 * i - 1) * (down - top), 1 - j + (2 * j - 1) * (across - left)
                place = out + start + row * width + column
                if BACKWARD:
                    grads = tl.load(place, inside, 0.0)
                    of_values += grads * (row_share * column_share)
                    of_across += grads * values * (row_share * (2 * j - 1))
                    of_down += grads * values * (column_share * (2 * i - 1))
                else:
                    tl.atomic_add(place, values * (row_share * column_share), inside, sem="relaxed")
        if BACKWARD:
            tl.store(grad_image + start + pixel, of_values, real)
    if BACKWARD:
        tl.store(grad_flow + 2 * sample * plane + pixel, tl.sum(of_across, 1, keep_dims=True), x < width)
        tl.store(grad_flow + (2 * sample + 1) * plane + pixel, tl.sum(of_down, 1, keep_dims=True), x < width)


def _launch(image: Tensor, flow: Tensor, out: Tensor, *found: Tensor) -> None:
    operands = image, flow.contiguous(), out.contiguous(), *(found or (out, out))
    programs = triton_common.blocks(image, 1, _BLOCK["PIXELS"])
    triton_common.launch(splat, programs, *operands, *image.shape[1:], *image.stride(), BACKWARD=bool(found), **_BLOCK)


def forward(image: Tensor, flow: Tensor) -> Tensor:
    _launch(image, flow, out := image.new_zeros(image.shape))
    return out


def gradients(image: Tensor, flow: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    found = image.new_empty(image.shape), flow.new_empty(flow.shape)
    _launch(image, flow, grad, *found)
    return found
