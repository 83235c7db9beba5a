"""The operator in float32 multiply-adds, for long kernels and for GPUs without suitable tensor cores.

A team of TEAM neighbouring threads owns one column of ROWS output pixels. Member t keeps the horizontal taps
t, t + TEAM, t + 2 TEAM... of each in registers, CHUNK in all, while the team walks down the window. So each horizontal
tap is loaded once, and each pixel that is loaded feeds ROWS multiply-adds. A warp then spans few pixels and a few
neighbouring taps, which lie in few memory sectors whether the kernels are planar or channels-last.

A launch filters three channels of one frame. They are padded, so that offsets within a row are constants in the
instructions. Kernels have any strides. Blocks are indexed [row, thread].
"""

# Triton has no lists, so tuples grow in unrolled loops.
# mypy: disable-error-code="assignment"

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.ops import triton_common
from sepconv_lab.ops.separable.triton.bands import divisor, with_equal_strides
from sepconv_lab.ops.separable.window import Origin, clamped_range, dense_strides, empty_kernel_like
from sepconv_lab.ops.triton_common import as_mask, clamp, is_below, kernel, locate
from sepconv_lab.utils.errors import InputError

CHANNELS = tl.constexpr(3)
_ROWS_SUMMED_PLAINLY = tl.constexpr(8)  # Between two compensated additions, which are then too cheap to turn off.
_CHUNKS = (2, 4, 6, 8, 10, 13)
_SMALLEST_TEAM = 4  # A warp then spans eight pixels: one sector of a planar kernel, and eight of a channels-last one.
_THREADS = 64
_BLOCK = {"ROWS": 4, "COLUMNS": _THREADS, "num_warps": _THREADS // 32, "num_stages": 1}


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
) -> tuple[Tensor, Tensor]:
    batch, taps, height, width = verticals[0].shape
    options = _options_for(taps)
    out = images[0].new_empty(batch, images[0].shape[1], height, width, dtype=torch.float32)
    sums = out.new_empty(batch, 1, height, width)
    for frame, image in enumerate(images):
        kernels = with_equal_strides([verticals[frame], horizontals[frame]])
        sums_before, sums = sums, torch.empty_like(sums)
        flags = int(frame > 0), int(normalize and frame == len(images) - 1)
        for windows, sizes in _channel_blocks(options, image, kernels[0], origin):
            _launch(direct_forward, options, out, windows, *kernels, out, sums_before, sums, *flags, *sizes)
    return out, sums


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    options = _options_for(vertical.shape[1])
    kernels = with_equal_strides([vertical, horizontal])
    grads = grad.contiguous(), grad_sum.contiguous()
    found: list[Tensor] = []
    for windows, sizes in _channel_blocks(options, image, kernels[0], origin):
        # The kernel has no registers to spare for adding to what earlier channels left.
        parts = [empty_kernel_like(vertical, torch.float32), empty_kernel_like(vertical, torch.float32)]
        _launch(direct_backward, options, grad, windows, *kernels, *grads, *parts, *dense_strides(vertical), *sizes)
        found = list(map(Tensor.add_, found, parts)) if found else parts
    return found[0], found[1]


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    batch, taps, height, width = vertical.shape
    channels = grad.shape[1]
    planes = grad.new_empty(batch * channels, 1, height + taps - 1, width + taps - 1)
    operands = vertical.contiguous(), horizontal.contiguous(), grad.contiguous(), planes
    _launch(gather_gradient, _BLOCK, planes, *operands, channels, taps, height, width)
    return planes.view(batch, channels, *planes.shape[2:])


def _options_for(taps: int) -> dict[str, Any]:
    team = _SMALLEST_TEAM
    while team * _CHUNKS[-1] < taps:
        team *= 2
    chunk = min(size for size in _CHUNKS if team * size >= taps)
    return _BLOCK | {"CHUNK": chunk, "TEAM": team, "COLUMNS": _THREADS // team}


def _launch(function: Any, options: dict[str, Any], covered: Tensor, *arguments: Any) -> None:
    programs = triton_common.blocks(covered, options["ROWS"], options["COLUMNS"])
    triton_common.launch(function, programs, *arguments, **options)


def _channel_blocks(
    options: dict[str, Any], image: Tensor, kernel: Tensor, origin: Origin
) -> Iterator[tuple[Tensor, tuple[int, ...]]]:
    """Yields three channels at a time as [B, row, 3, column], and the sizes that a launch on them takes."""
    if image.shape[2] * image.shape[3] >= 2**31:
        raise InputError(f"the triton backend takes under 2^31 pixels per image, not {tuple(image.shape[2:])}")
    channels = image.shape[1]
    _, taps, height, width = kernel.shape
    # Whole blocks of rows and whole teams' taps, so that no load needs a mask.
    rows = clamped_range(origin[0], height + taps + options["ROWS"] - 2, image.shape[2], image.device)
    columns = clamped_range(origin[1], width + options["CHUNK"] * options["TEAM"] - 1, image.shape[3], image.device)
    for first in range(0, channels, CHANNELS.value):
        three = clamped_range(first, CHANNELS.value, channels, image.device)
        windows = image[:, three[:, None], rows[:, None, None], columns].float().contiguous()
        yield windows, (first, channels, taps, height, width, *kernel.stride(), len(rows), len(columns))


@triton.jit
def _pixels(
    height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, TEAM: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The block's sample and first row; each pixel's row in it, and its place, clamped so that loads need no mask."""
    sample, top, left = locate(height, width, ROWS, COLUMNS)
    row = tl.arange(0, ROWS)[:, None]
    x = left + tl.arange(0, COLUMNS * TEAM)[None, :] // TEAM
    real = (top + row < height) & (x < width)
    return sample, top, row, clamp(top + row, height), clamp(x, width), real


@triton.jit
def _members(COLUMNS: tl.constexpr, TEAM: tl.constexpr) -> tl.tensor:
    return tl.arange(0, COLUMNS * TEAM)[None, :] % TEAM


@triton.jit
def _chunk(
    own_taps: tl.tensor, tap_stride: tl.tensor, member: tl.tensor, taps: tl.tensor,
    CHUNK: tl.constexpr, TEAM: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """Each member's taps, with zeros past the kernel's end."""
    found = ()
    place = own_taps + member * tap_stride
    for j in tl.static_range(CHUNK):
        found += (tl.load(place, member + j * TEAM < taps, 0.0).to(tl.float32),)
        place += TEAM * tap_stride
    return found


@triton.jit
def _team_sum(values: tl.tensor, TEAM: tl.constexpr) -> tl.tensor:
    """Every member gets it, so the block keeps its layout and nothing passes through shared memory."""
    teams = tl.reshape(values, (values.shape[0], values.shape[1] // TEAM, TEAM))
    sums = tl.sum(teams, 2, keep_dims=True)
    return tl.reshape(tl.broadcast_to(sums, teams.shape), values.shape)


@triton.jit
def _sum_of_taps(
    own_taps: tl.tensor, tap_stride: tl.tensor, member: tl.tensor, taps: tl.tensor, TEAM: tl.constexpr
) -> tl.tensor:
    total = tl.zeros(own_taps.shape, tl.float32)
    for first in range(0, taps, TEAM):
        tap = first + member
        total += tl.load(own_taps + tap * tap_stride, tap < taps, 0.0).to(tl.float32)
    return _team_sum(total, TEAM)


@triton.jit
def _kahan_add(totals: tl.tuple, terms: tl.tuple) -> tuple[tl.tuple, tl.tuple]:
    """The new totals, and what rounding has left out of them."""
    sums, rests = (), ()
    for c in tl.static_range(CHANNELS):
        sums += (totals[c] + terms[c],)
        rests += (terms[c] - (sums[c] - totals[c]),)
    return sums, rests


@kernel
def direct_forward(
    windows: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, out: tl.tensor,
    sums_before: tl.tensor, sums: tl.tensor, adds: tl.int32, normalize: tl.int32,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    window_rows: tl.int32, window_columns: tl.int32,
    CHUNK: tl.constexpr, TEAM: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    sample, top, row, y, x, real = _pixels(height, width, ROWS, COLUMNS, TEAM)
    member = _members(COLUMNS, TEAM)
    own = sample * sample_stride + y * row_stride + x * column_stride
    kernel_sum = _sum_of_taps(vertical + own, tap_stride, member, taps, TEAM)
    kernel_sum *= _sum_of_taps(horizontal + own, tap_stride, member, taps, TEAM)
    writes = real & (member == 0)
    pixel = (sample * height + y) * width + x
    # There are two buffers of sums, because the launches for a frame's other channels repeat this.
    kernel_sum += tl.load(sums_before + pixel, writes & as_mask(adds != 0), 0.0)
    tl.store(sums + pixel, kernel_sum, writes)

    across = _chunk(horizontal + own, tap_stride, member, taps, CHUNK, TEAM)
    pixels = windows + (sample * window_rows + top) * CHANNELS * window_columns + x + member
    weights = vertical + own - row * tap_stride
    zero = tl.zeros((ROWS, COLUMNS * TEAM), tl.float32)
    totals, pending = (zero, zero, zero), (zero, zero, zero)
    for group in range(0, taps + ROWS - 1, _ROWS_SUMMED_PLAINLY):
        for i in range(group, tl.minimum(group + _ROWS_SUMMED_PLAINLY, taps + ROWS - 1)):
            down = tl.load(weights, is_below(i - row, taps), 0.0).to(tl.float32)
            updated = ()
            for c in tl.static_range(CHANNELS):
                line = pixels + c * window_columns
                filtered = tl.load(line) * across[0]
                for j in tl.static_range(1, CHUNK):
                    filtered += tl.load(line + j * TEAM) * across[j]
                updated += (pending[c] + filtered * down,)
            pending = updated
            pixels += CHANNELS * window_columns
            weights += tap_stride
        totals, pending = _kahan_add(totals, pending)

    for c in tl.static_range(CHANNELS):
        place = out + ((sample * channels + first_channel + c) * height + y) * width + x
        is_there = writes & as_mask(first_channel + c < channels)
        total = _team_sum(totals[c], TEAM) + tl.load(place, is_there & as_mask(adds != 0), 0.0)
        tl.store(place, total / divisor(kernel_sum, normalize), is_there)


@kernel
def direct_backward(
    windows: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, grad_sum: tl.tensor,
    grad_vertical: tl.tensor, grad_horizontal: tl.tensor, out_tap_stride: tl.int32, out_pixel_stride: tl.int32,
    first_channel: tl.int32, channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32,
    sample_stride: tl.int64, tap_stride: tl.int64, row_stride: tl.int64, column_stride: tl.int64,
    window_rows: tl.int32, window_columns: tl.int32,
    CHUNK: tl.constexpr, TEAM: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient of one weight of the 2-D kernel takes three multiply-adds, and passing it to both factors two."""
    sample, top, row, y, x, real = _pixels(height, width, ROWS, COLUMNS, TEAM)
    member = _members(COLUMNS, TEAM)
    own = sample * sample_stride + y * row_stride + x * column_stride
    pixel = (y * width + x).to(tl.int64)
    own_out = sample * taps * height * width + pixel * out_pixel_stride
    through_sum = tl.load(grad_sum + sample * height * width + pixel, as_mask(first_channel == 0), 0.0)
    grads = ()
    for c in tl.static_range(CHANNELS):
        plane = (sample * channels + first_channel + c) * height * width
        grads += (tl.load(grad + plane + pixel, as_mask(first_channel + c < channels), 0.0),)
    across = _chunk(horizontal + own, tap_stride, member, taps, CHUNK, TEAM)
    of_across = ()
    for _j in tl.static_range(CHUNK):
        of_across += (tl.zeros((ROWS, COLUMNS * TEAM), tl.float32),)

    pixels = windows + (sample * window_rows + top) * CHANNELS * window_columns + x + member
    weights = vertical + own - row * tap_stride
    place = grad_vertical + own_out - row.to(tl.int64) * out_tap_stride
    writes = real & (member == 0)
    for i in range(taps + ROWS - 1):
        is_tap = is_below(i - row, taps)
        down = tl.load(weights, is_tap, 0.0).to(tl.float32)
        of_down = tl.zeros((ROWS, COLUMNS * TEAM), tl.float32)
        updated = ()
        for j in tl.static_range(CHUNK):
            of_weight = through_sum
            for c in tl.static_range(CHANNELS):
                line = pixels + c * window_columns
                of_weight += tl.load(line + j * TEAM) * grads[c]
            of_down += of_weight * across[j]
            updated += (of_across[j] + of_weight * down,)
        of_across = updated
        tl.store(place, _team_sum(of_down, TEAM), writes & is_tap)
        pixels += CHANNELS * window_columns
        weights += tap_stride
        place += out_tap_stride

    place = grad_horizontal + own_out + member.to(tl.int64) * out_tap_stride
    for j in tl.static_range(CHUNK):
        tl.store(place, of_across[j], real & (member + j * TEAM < taps))
        place += out_tap_stride.to(tl.int64) * TEAM


@kernel
def gather_gradient(
    vertical: tl.tensor, horizontal: tl.tensor, grad: tl.tensor, out: tl.tensor,
    channels: tl.int32, taps: tl.int32, height: tl.int32, width: tl.int32, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Each image pixel gathers from the outputs that read it: no atomics, so the result is repeatable.

    Training never needs this gradient, so it stays simple, and its tensors are contiguous.
    """
    out_height, out_width = height + taps - 1, width + taps - 1
    channel, top, _, y, x, real = _pixels(out_height, out_width, ROWS, COLUMNS, 1)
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
