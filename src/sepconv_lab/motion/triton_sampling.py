"""`Sampler` on a GPU, with one launch for each call. Blocks are indexed [pixel or cell, channel]."""

import triton
import triton.language as tl
from torch import Tensor

from sepconv_lab.motion import lanczos
from sepconv_lab.ops import triton_common
from sepconv_lab.ops.triton_common import clamp, kernel, locate

BORDER, PHASES, TAPS = (tl.constexpr(each) for each in (lanczos.BORDER, lanczos.PHASES, lanczos.TAPS))
BLOCK = {"SPAN": 64, "num_warps": 2}


@triton.jit
def _to_phase(place: tl.tensor) -> tl.tensor:
    return tl.floor(place * PHASES + 0.5) * (1 / PHASES)


@triton.jit
def _place(
    velocities: tl.tensor, offsets: tl.tensor, at: tl.tensor, elapsed: tl.tensor, start: tl.tensor, size: tl.tensor,
    CURVED: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Along one axis, where a cell's first pixel is in the bordered frame. It is safe to read, even after a NaN."""
    travel = tl.load(velocities + at) * elapsed
    if CURVED:
        travel -= tl.load(offsets + at)
    place = travel + (start + BORDER)
    return _to_phase(tl.minimum(tl.where(place > BORDER - 2, place, BORDER - 2), size + BORDER))


@triton.jit
def _enlarged(cells: tl.tensor, y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    """Bilinear, at a pixel."""
    near, far = cells + y // 2 * columns, cells + clamp(y // 2 + y % 2 * 2 - 1, rows) * columns
    own, beside = x // 2, clamp(x // 2 + x % 2 * 2 - 1, columns)
    return (9 * tl.load(near + own) + 3 * (tl.load(near + beside) + tl.load(far + own)) + tl.load(far + beside)) / 16


@triton.jit
def _lanczos(
    image: tl.tensor, taps: tl.tensor, across: tl.tensor, down: tl.tensor, wanted: tl.tensor,
    height: tl.tensor, width: tl.tensor,
) -> tl.tensor:  # fmt: skip
    left, top = tl.floor(across), tl.floor(down)
    horizontal, vertical = taps + ((across - left) * PHASES).to(tl.int32) * TAPS, ((down - top) * PHASES).to(tl.int32)
    pitch = 4 * (width + 2 * BORDER)
    corner = image + (top.to(tl.int32) - 2) * pitch + 4 * (left.to(tl.int32) - 2) + tl.arange(0, 4)[None, :]
    total = tl.zeros(corner.shape, tl.float32)
    for row in range(TAPS):
        line = tl.zeros(corner.shape, tl.float32)
        for column in tl.static_range(TAPS):
            line += tl.load(corner + row * pitch + 4 * column, wanted, 0.0) * tl.load(horizontal + column)
        total += line * tl.load(taps + vertical * TAPS + row)
    inside_x = tl.clamp(tl.minimum(across + (1 - BORDER), width + BORDER - across), 0.0, 1.0)
    return total * inside_x * tl.clamp(tl.minimum(down + (1 - BORDER), height + BORDER - down), 0.0, 1.0)


@kernel
def sample_kernel(
    out: tl.tensor, sources: tl.tensor, velocities: tl.tensor, offsets: tl.tensor, elapsed: tl.tensor,
    weights: tl.tensor, taps: tl.tensor, merging: tl.float32,
    samples: tl.int32, groups: tl.int32, fields: tl.int32, rows: tl.int32, columns: tl.int32,
    top: tl.int32, left: tl.int32, height: tl.int32, width: tl.int32,
    CURVED: tl.constexpr, WEIGHTED: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    image, y, x = locate(2 * rows, 2 * columns, 1, SPAN)  # An image is one frame's group of four channels.
    x += tl.arange(0, SPAN)[:, None]
    real, x = x < 2 * columns, tl.minimum(x, 2 * columns - 1)
    frame, group, cells = image // groups, image % groups, rows.to(tl.int64) * columns
    source = sources + (group * 2 * samples + frame) * 4 * (height + 2 * BORDER) * (width + 2 * BORDER)
    at, share = frame // 2 * 2 * fields * cells + y // 2 * columns + x // 2, tl.load(elapsed + frame)
    start_x, start_y, weights = x - x % 2 + left, y - y % 2 + top, weights + frame * fields * cells
    first_x = _place(velocities, offsets, at, share, start_x, width, CURVED)
    first_y = _place(velocities, offsets, at + fields * cells, share, start_y, height, CURVED)
    planes = 1 if WEIGHTED else fields
    out += (4 * image + tl.arange(0, 4)[None, :]) * planes * 4 * cells + y * 2 * columns + x
    total = tl.zeros((SPAN, 4), tl.float32)
    # Candidates near the first are summed here, and sampled once at their mean.
    near_weight, near_cells = tl.zeros((SPAN, 1), tl.float32), tl.zeros((SPAN, 1), tl.float32)
    shift_x, shift_y = tl.zeros((SPAN, 1), tl.float32), tl.zeros((SPAN, 1), tl.float32)
    for field in range(fields):
        across = _place(velocities, offsets, at + field * cells, share, start_x, width, CURVED)
        down = _place(velocities, offsets, at + (fields + field) * cells, share, start_y, height, CURVED)
        is_near = tl.abs(across - first_x) + tl.abs(down - first_y) < merging
        found = _lanczos(source, taps, across + x % 2, down + y % 2, real & ~is_near, height, width)
        if WEIGHTED:
            weight = _enlarged(weights + field * cells, y, x, rows, columns)
            own = tl.load(weights + field * cells + y // 2 * columns + x // 2, is_near, 0.0)
            total, near_weight = total + found * weight, near_weight + tl.where(is_near, weight, 0.0)
            shift_x, shift_y = shift_x + own * (across - first_x), shift_y + own * (down - first_y)
            near_cells += own
        else:
            tl.store(out + field * 4 * cells, found, real)
    if WEIGHTED:
        shift_x, shift_y = shift_x / (near_cells + 1e-20), shift_y / (near_cells + 1e-20)
        is_safe = tl.abs(shift_x) + tl.abs(shift_y) <= 2 * merging  # Weights may be anything, and this is an address.
        across, down = (
            _to_phase(first_x + tl.where(is_safe, shift_x, 0.0)),
            _to_phase(first_y + tl.where(is_safe, shift_y, 0.0)),
        )
        total += near_weight * _lanczos(source, taps, across + x % 2, down + y % 2, real, height, width)
        tl.store(out, total, real)


@triton.jit
def _bilinear(corner: tl.tensor, pitch: tl.tensor, right: tl.tensor, lower: tl.tensor) -> tl.tensor:
    upper = tl.load(corner) * (1 - right) + tl.load(corner + 4) * right
    return upper * (1 - lower) + (tl.load(corner + pitch) * (1 - right) + tl.load(corner + pitch + 4) * right) * lower


@kernel
def compare_kernel(
    out: tl.tensor, sources: tl.tensor, velocities: tl.tensor, offsets: tl.tensor, elapsed: tl.tensor,
    probes: tl.tensor, fields: tl.int32, rows: tl.int32, columns: tl.int32,
    top: tl.int32, left: tl.int32, height: tl.int32, width: tl.int32,
    CURVED: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    index, y, x = locate(rows, columns, 1, SPAN)
    x += tl.arange(0, SPAN)[:, None]
    real, x = x < columns, tl.minimum(x, columns - 1)
    sample, plane, pitch = index // fields, fields.to(tl.int64) * rows * columns, 4 * (width + 2 * BORDER)
    cell = (index % fields * rows + y) * columns + x
    at, out = 2 * sample * plane + cell, out + 7 * sample * plane + cell
    value = tl.arange(0, 16)[None, :]  # Of a cell's four pixels and four channels.
    difference = tl.zeros((SPAN, 16), tl.float32)
    for frame in tl.static_range(2):
        image, share = 2 * sample + frame, tl.load(elapsed + 2 * sample + frame)
        across = _place(velocities, offsets, at, share, 2 * x + left, width, CURVED)
        down = _place(velocities, offsets, at + plane, share, 2 * y + top, height, CURVED)
        corner = sources + (image * (height + 2 * BORDER) + down.to(tl.int32)) * pitch + 4 * across.to(tl.int32)
        found = _bilinear(
            corner + value // 8 * pitch + value % 8, pitch, across - tl.floor(across), down - tl.floor(down)
        )
        difference = found - difference
        row, column = (
            clamp(down.to(tl.int32) + 1 - BORDER, height) // 2,
            clamp(across.to(tl.int32) + 1 - BORDER, width) // 2,
        )
        probe = probes + 4 * ((image * ((height + 1) // 2) + row) * ((width + 1) // 2) + column)
        apart = tl.abs(tl.load(probe) - tl.load(velocities + at)) + tl.abs(
            tl.load(probe + 1) - tl.load(velocities + at + plane)
        )
        tl.store(out + (1 + frame) * plane, apart, real)
        tl.store(out + (3 + frame) * plane, tl.load(probe + 2), real)
        tl.store(out + (5 + frame) * plane, tl.sum(found, 1, keep_dims=True) / 12, real)
    tl.store(out, tl.sum(tl.abs(difference), 1, keep_dims=True) / 12, real)


def _operands(sources: Tensor, velocities: Tensor, offsets: Tensor | None, elapsed: Tensor) -> list[Tensor]:
    velocities = velocities.contiguous()
    return [
        sources.contiguous(),
        velocities,
        velocities if offsets is None else offsets.contiguous(),
        elapsed.contiguous(),
    ]


def _sizes(sources: Tensor, velocities: Tensor, corner: tuple[int, int]) -> list[int]:
    return [*velocities.shape[2:], *corner, *(side - 2 * lanczos.BORDER for side in sources.shape[3:5])]


def sample(
    sources: Tensor, velocities: Tensor, elapsed: Tensor, corner: tuple[int, int], offsets: Tensor | None,
    merging: float, weights: Tensor | None,
) -> Tensor:  # fmt: skip
    (batch, _, fields, rows, columns), groups = velocities.shape, len(sources)
    out = velocities.new_empty(batch, 2, 4 * groups, fields if weights is None else 1, 2 * rows, 2 * columns)
    weighting = (
        out if weights is None else weights.contiguous(),
        lanczos.lanczos_taps().to(out.device, non_blocking=True),
    )
    triton_common.launch(
        sample_kernel, batch * 2 * groups * 2 * rows * triton.cdiv(2 * columns, BLOCK["SPAN"]),
        out, *_operands(sources, velocities, offsets, elapsed), *weighting, 0.0 if weights is None else float(merging),
        batch, groups, *_sizes(sources, velocities, corner),
        CURVED=offsets is not None, WEIGHTED=weights is not None, **BLOCK,
    )  # fmt: skip
    return out


def compare(
    sources: Tensor,
    velocities: Tensor,
    elapsed: Tensor,
    corner: tuple[int, int],
    offsets: Tensor | None,
    probes: Tensor,
) -> Tensor:
    batch, _, fields, rows, columns = velocities.shape
    out = velocities.new_empty(batch, 7, fields, rows, columns)
    triton_common.launch(
        compare_kernel, batch * fields * rows * triton.cdiv(columns, BLOCK["SPAN"]),
        out, *_operands(sources, velocities, offsets, elapsed), probes.contiguous(),
        *_sizes(sources, velocities, corner), CURVED=offsets is not None, **BLOCK,
    )  # fmt: skip
    return out
