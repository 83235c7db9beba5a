"""The motion prior's samples, of 2x2 pixels at a time. `sampling` defines them, in torch.

A cell's four pixels move together, so they share their taps and most of their loads, and a vector holds two or
four pixels of four channels. Nothing here has a gradient.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.motion.lanczos import BORDER, PHASES, TAPS, lanczos_taps
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.compiler.processor import VectorVariant

LANES = 8  # Two pixels, or the places of neighbouring cells.
_PIXEL = 4
_CELL = 4 * _PIXEL
_SPAN = (TAPS + 2) * _PIXEL  # The floats that are read from each row.
_CORNERS = tuple(product(range(2), repeat=2))


@dataclass(frozen=True)
class BlockVariant(VectorVariant):
    fields: int = 1
    weighted: bool = False
    wide: bool = False
    path_offsets: bool = False
    merging: float = 0.0

    @property
    def lanes(self) -> int:
        return 2 * LANES if self.wide else LANES


def suits(*fields: Tensor) -> bool:
    return not (torch.is_grad_enabled() and any(each.requires_grad for each in fields)) and all(
        each.device.type == "cpu" and each.dtype == torch.float32 and each.shape[-1] >= LANES for each in fields
    )


def sample(
    images: Tensor,
    travel: Tensor,
    share: Tensor,
    corner: tuple[int, int],
    weights: Tensor | None,
    out: Tensor,
    path_offsets: Tensor | None = None,
    merging: float = 0.0,
) -> None:
    """Lanczos samples of one frame, along each of M fields.

    Args:
        images: [B, H, W, 4], with a border.
        travel: [B, 2, M, h, w].
        share: [B], of the travel.
        corner: the first cell's row and column, in pixels.
        weights: [B, M, h, w], which are enlarged bilinearly.
        out: [B, 4, M, 2h, 2w] with dense rows, for the samples; or with weights [B, 4, 1, 2h, 2w], for their sum.
        path_offsets: like `travel`, and taken from its share.
        merging: see `Sampler`.
    """
    processor, (fields, _, width) = runtime.host_processor(), travel.shape[2:]
    wide = processor.has("avx512f") and width >= 2 * LANES
    rimmed = images if weights is None else F.pad(weights, (1, 1, 1, 1), mode="replicate").contiguous()
    walk = _Walk.arguments(images, travel, share, corner, path_offsets)
    arguments = [*walk, images, runtime.Flat(_tap_table()), rimmed, out[:, 0], out.stride(1)]
    variant = BlockVariant(
        processor, 4, fields, weights is not None, wide, path_offsets is not None, merging * (weights is not None)
    )
    runtime.run(sample_kernel, variant, arguments)


def compare(
    images: Tensor,
    probes: Tensor,
    travel: Tensor,
    shares: Tensor,
    corner: tuple[int, int],
    path_offsets: Tensor | None = None,
) -> Tensor:
    """`sampling.compare`, with `images` [B, 2, H, W, 4], `probes` [B, 2, ., ., 4] and `shares` [B, 2]."""
    count, _, fields, height, width = travel.shape
    out = runtime.empty((count, 7, fields, height, width), torch.float32)
    walk = _Walk.arguments(images[:, 0], travel, shares, corner, path_offsets)
    arguments = [*walk, *images.unbind(1), *probes.unbind(1), out.stride(1), out[:, 0]]
    runtime.run(
        compare_kernel,
        BlockVariant(runtime.host_processor(), 4, fields, path_offsets=path_offsets is not None),
        arguments,
    )
    return out


@functools.cache
def _tap_table() -> Tensor:
    """For each phase: the taps of the left pixel and of the right one, each repeated for every channel."""
    taps = lanczos_taps()
    return torch.cat([F.pad(taps, (0, 2)), F.pad(taps, (1, 1))], 1).repeat_interleave(_PIXEL, 1)


@dataclass(frozen=True)
class _Cells:
    """As many neighbouring cells as a vector has lanes."""

    image: Value
    row: Value
    column: Value


class _Walk:
    def __init__(self, emit: Emitter, variant: BlockVariant) -> None:
        self.emit = emit
        self.count, self.rows, self.columns, self.top, self.left = (emit.argument() for _ in range(5))
        self.sizes = [emit.argument() for _ in range(2)]
        self.shares, self.travel = TensorArgument(emit), [TensorArgument(emit) for _ in range(2)]
        self.path_offsets = [TensorArgument(emit) for _ in range(2 * variant.path_offsets)]

    @staticmethod
    def arguments(
        images: Tensor, travel: Tensor, shares: Tensor, corner: tuple[int, int], path_offsets: Tensor | None
    ) -> list[int | Tensor]:
        fields = [
            each if each.stride(4) == 1 else each.contiguous() for each in (travel, path_offsets) if each is not None
        ]
        sizes = [images.shape[2] - 2 * BORDER, images.shape[1] - 2 * BORDER]
        return [
            len(travel),
            *travel.shape[3:],
            *corner,
            *sizes,
            shares.reshape(len(travel), -1, 1, 1),
            *(axis for each in fields for axis in each.unbind(1)),
        ]

    @contextlib.contextmanager
    def cells(self) -> Iterator[_Cells]:
        emit = self.emit
        with emit.shared_loop(self.count * self.rows) as item, emit.loop(0, self.columns, emit.lanes) as start:
            # The last vector overlaps the one before.
            yield _Cells(item // self.rows, item % self.rows, emit.min(start, self.columns - emit.lanes))

    def velocity(self, cells: _Cells, field: Value) -> list[Value]:
        return [each.at(cells.image, field, cells.row, cells.column)[0] for each in self.travel]

    def places(self, cells: _Cells, field: Value, frame: int = 0) -> list[Value]:
        """The (x, y) of each cell's first pixel in the bordered image, to the nearest phase."""
        emit, share = self.emit, self.shares.at(cells.image, frame, 0, 0).broadcast()
        starts = emit.ramp(cells.column * 2 + self.left + BORDER, 2), emit.ramp(cells.row * 2 + self.top + BORDER, 0)
        travels, places = [each * share for each in self.velocity(cells, field)], []
        for axis, path_offset in enumerate(self.path_offsets):
            travels[axis] -= path_offset.at(cells.image, field, cells.row, cells.column)[0]
        for travel, start, size in zip(travels, starts, self.sizes, strict=True):
            place = emit.limit(travel + start, BORDER - 2.0, emit.ramp(size + BORDER, 0))
            places.append(_to_phase(emit, place))
        return places


def _to_phase(emit: Emitter, place: Value) -> Value:
    return emit.whole_part(place * float(PHASES) + 0.5) * (1 / PHASES)


def _sum_of_products(emit: Emitter, pairs: Sequence[tuple[Value, Value]]) -> Value:
    total = pairs[0][0] * pairs[0][1]
    for left, right in pairs[1:]:
        total = emit.fma(left, right, total)
    return total


def sample_kernel(emit: Emitter, variant: BlockVariant) -> None:
    walk, images = _Walk(emit, variant), TensorArgument(emit)
    table, weights, out = emit.pointer(emit.argument()), TensorArgument(emit), TensorArgument(emit)
    lanes, channel_stride = variant.lanes, emit.argument()
    notes = emit.scratch(variant.fields * 8 * lanes)  # For each field: x, y, their phases, and four pixels' weights.
    found = emit.scratch(lanes * _CELL)

    def is_near(places: list[Value], first: list[Value]) -> Value:
        return emit.abs(places[0] - first[0]) + emit.abs(places[1] - first[1]) < variant.merging

    def mean_of_near(cells: _Cells, first: list[Value]) -> list[Value]:
        total, *shifts = (Variable(emit.constant(0.0)) for _ in range(3))
        with emit.loop(0, variant.fields) as field:
            places, weight = walk.places(cells, field), weights.at(cells.image, field, cells.row + 1, cells.column + 1)
            share = emit.select(is_near(places, first), weight[0], 0.0)
            total.value += share
            for shift, place, start in zip(shifts, places, first, strict=True):
                shift.add_product(place - start, share)
        # Limited, because weights may be anything, and an address is made of this.
        shifted = [emit.limit(each.value / (total.value + 1e-20), -variant.merging, variant.merging) for each in shifts]
        return [_to_phase(emit, start + shift) for start, shift in zip(first, shifted, strict=True)]

    def note_all(cells: _Cells) -> None:
        if not variant.merging:
            with emit.loop(0, variant.fields) as field:
                note(cells, field, walk.places(cells, field))
            return
        mean = mean_of_near(cells, first := walk.places(cells, emit.integer(0)))
        note(cells, emit.integer(0), mean)
        with emit.loop(1, variant.fields) as field:
            page, near = notes + field * (8 * lanes), is_near(places := walk.places(cells, field), first)
            note(cells, field, [emit.select(near, *pair) for pair in zip(mean, places, strict=True)])
            page[0] = emit.select(near, -1.0, page[0])  # Its weights go to the first field, and it is passed over.
            for weight in range(4 * lanes, 8 * lanes, lanes):
                notes[weight] += emit.select(near, page[weight], 0.0)

    def note(cells: _Cells, field: Value, places: list[Value]) -> None:
        page, inside = notes + field * (8 * lanes), []
        for axis, (place, size) in enumerate(zip(places, walk.sizes, strict=True)):
            page[axis * lanes] = whole = emit.whole_part(place)
            page[(2 + axis) * lanes] = (place - whole) * float(PHASES * 2 * _SPAN)
            margins = [(place + float(n + 1 - BORDER), emit.ramp(size + (BORDER - n), 0) - place) for n in range(2)]
            inside.append([emit.limit(before, 0.0, emit.limit(after, 0.0, 1.0)) for before, after in margins])
        centre = weights.at(cells.image, field, cells.row + 1, cells.column + 1)
        for index, (y, x) in enumerate(_CORNERS):
            weight = inside[0][x] * inside[1][y]
            if variant.weighted:
                near, far = (
                    row[0] * 0.75 + row[2 * x - 1] * 0.25 for row in (centre, centre + weights.strides[2] * (2 * y - 1))
                )
                weight *= near * 0.75 + far * 0.25
            page[(4 + index) * lanes] = weight

    def add(sums: list[Variable], image: Value, page: Pointer) -> None:
        """The pixels in each sum are still to be added together."""
        x, y, across, down = ((page + n * lanes).integer() for n in range(4))
        corner = images.at(image, y - (TAPS // 2 - 1), 0, 0) + (x - (TAPS // 2 - 1)) * _PIXEL
        vertical = [(table + down + tap * _PIXEL).broadcast() for tap in range(TAPS)]
        pixels = [Variable(emit.constant(0.0)) for _ in _CORNERS]
        with emit.loop(0, _SPAN, lanes) as pair:  # Unrolled, this would spill.
            column = [(corner + pair)[images.strides[1] * row] for row in range(TAPS + 1)]
            lines = [_sum_of_products(emit, list(zip(vertical, column[row:], strict=False))) for row in range(2)]
            for pixel, (row, side) in zip(pixels, _CORNERS, strict=True):
                pixel.add_product(lines[row], (table + across + pair)[side * _SPAN])
        for index, pixel in enumerate(pixels):
            sums[index].add_product(pixel.value, (page + (4 + index) * lanes).broadcast())

    def store(target: Pointer) -> None:
        """From each cell's pixels and channels to each channel's rows."""
        squares = ([found[lane * _CELL + part] for lane in range(lanes)] for part in range(0, _CELL, lanes))
        planes = [plane for square in squares for plane in emit.transpose(square)]
        for row, channel, half in product(range(2), range(_PIXEL), range(2)):
            left, right = (planes[(2 * row + side) * _PIXEL + channel] for side in range(2))
            pixels = emit.shuffle(left, right, [(half * lanes + n) // 2 + n % 2 * lanes for n in range(lanes)])
            (target + channel_stride * channel + out.strides[2] * row)[half * lanes] = pixels

    with walk.cells() as cells:
        note_all(cells)
        with emit.loop(0, 1 if variant.weighted else variant.fields) as result:
            with emit.loop(0, lanes) as lane:
                sums = [Variable(emit.constant(0.0)) for _ in _CORNERS]
                with emit.loop(result, variant.fields if variant.weighted else result + 1) as field:
                    page = notes + field * (8 * lanes) + lane
                    with emit.when(emit.integer(-1) < page.integer()) if variant.merging else contextlib.nullcontext():
                        add(sums, cells.image, page)
                for first in range(0, len(sums), lanes // _PIXEL):
                    pixels = [each.value for each in sums[first : first + lanes // _PIXEL]]
                    found[lane * _CELL + first * _PIXEL] = emit.totals(pixels)
            store(out.at(cells.image, result, cells.row * 2, cells.column * 2))


def compare_kernel(emit: Emitter, variant: BlockVariant) -> None:
    walk = _Walk(emit, variant)
    images, probes = ([TensorArgument(emit) for _ in range(2)] for _ in range(2))
    out_stride, out = emit.argument(), TensorArgument(emit)
    notes = [emit.scratch(6 * LANES) for _ in range(2)]  # For each frame: x, y, their fractions, and the cell's x, y.
    found = emit.scratch(4 * LANES * LANES)  # For each lane: differences, both frames' colours, and both probes.

    def bilinear(frame: int, image: Value, page: Pointer) -> list[Value]:
        corner = images[frame].at(image, (page + LANES).integer(), 0, 0) + page.integer() * _PIXEL
        right, lower = (page + 2 * LANES).broadcast(), (page + 3 * LANES).broadcast()
        rows = [corner + images[frame].strides[1] * row for row in range(3)]
        lines = [emit.lerp(row[0], row[_PIXEL], right) for row in rows]
        return [emit.lerp(lines[row], lines[row + 1], lower) for row in range(2)]

    def probe(frame: int, image: Value, page: Pointer) -> Value:
        x, y = ((page + n * LANES).integer() for n in (4, 5))
        return (probes[frame].at(image, y, 0, 0) + x * _PIXEL).load_first(_PIXEL)

    with walk.cells() as cells, emit.loop(0, variant.fields) as field:
        for frame, page in enumerate(notes):
            for axis, (place, size) in enumerate(zip(walk.places(cells, field, frame), walk.sizes, strict=True)):
                page[axis * LANES] = whole = emit.whole_part(place)
                page[(2 + axis) * LANES] = place - whole
                page[(4 + axis) * LANES] = emit.limit(place - (BORDER - 1.0), 0.0, emit.ramp(size - 1, 0)) * 0.5
        with emit.loop(0, LANES) as lane:
            first, last = (bilinear(frame, cells.image, page + lane) for frame, page in enumerate(notes))
            before, after = (probe(frame, cells.image, page + lane) for frame, page in enumerate(notes))
            difference = emit.abs(first[0] - last[0]) + emit.abs(first[1] - last[1])
            joined = emit.shuffle(before, after, [0, 1, 2, 3, 8, 9, 10, 11])
            for kind, vector in enumerate([difference, first[0] + first[1], last[0] + last[1], joined]):
                found[lane * LANES + kind * LANES * LANES] = vector
        *colours, probed = ([found[(kind * LANES + lane) * LANES] for lane in range(LANES)] for kind in range(4))
        difference, *greys = (emit.totals(each) * (1 / 12) for each in colours)
        channels, (x, y) = emit.transpose(probed), walk.velocity(cells, field)
        contradictions = [emit.abs(channels[n] - x) + emit.abs(channels[n + 1] - y) for n in (0, _PIXEL)]
        target = out.at(cells.image, field, cells.row, cells.column)
        for kind, vector in enumerate([difference, *contradictions, channels[2], channels[_PIXEL + 2], *greys]):
            target[out_stride * kind] = vector
