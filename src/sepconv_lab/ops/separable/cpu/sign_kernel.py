"""The kernels' gradients under an L1 loss, where a pixel's `grad` is one size times a sign for each channel.

    grad_weight[i, j] = grad_sum + sum over c of grad[c] * image[c, y+i, x+j]

Four channels have only eight patterns of signs, and their opposites. A table holds each pattern's sum for one row of
the image, and serves all the pixels that read that row, so a *term* takes one multiply-add in place of four.
A sign of zero is the mean of two patterns. A vector runs along a pixel's horizontal taps.
"""

import functools
from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.separable.cpu.tiling import Region, Tiling
from sepconv_lab.ops.separable.cpu.variant import Variant

GROUP, _PATTERNS = 4, 8


@dataclass(frozen=True)
class SignVariant(Variant):
    @property
    def block_columns(self) -> int:
        """The table then fits the first-level cache."""
        return 16

    @property
    def block_rows(self) -> int:
        return 72

    @property
    def groups(self) -> int:
        return self.channels // GROUP

    @property
    def padded_taps(self) -> int:
        return self.taps + -self.taps % self.lanes

    @property
    def table_pitch(self) -> int:
        return self.block_columns + self.padded_taps


class _Pixel:
    """What is kept of one pixel of a block."""

    def __init__(self, variant: SignVariant, memory: Pointer, row: Value, column: Value) -> None:
        self.horizontal = memory + (row * variant.block_columns + column) * self.floats(variant)
        self.grad_horizontal = self.horizontal + variant.padded_taps
        self.count = self.grad_horizontal + variant.padded_taps  # Of its terms, which is at least one for each group.
        self.terms = self.count + 1  # For each, a place in the table and a weight.

    @staticmethod
    def floats(variant: SignVariant) -> int:
        return 2 * variant.padded_taps + (4 * variant.groups // variant.lanes + 1) * variant.lanes


def sign_gradients_kernel(emit: Emitter, variant: SignVariant) -> None:
    """For taps-last kernels. `misfit` is not zero at a pixel whose `grad` is of another kind."""
    tiling = Tiling(emit, variant)
    image, vertical, horizontal, grad, grad_sum = (TensorArgument(emit) for _ in range(5))
    grad_vertical, grad_horizontal, misfit = (TensorArgument(emit) for _ in range(3))
    copy = emit.scratch(variant.channels * variant.plane + variant.table_pitch)
    copy.clear(variant.channels * variant.plane)  # Its rows are read in whole vectors, past their ends.
    table = emit.scratch(variant.groups * _PATTERNS * variant.table_pitch)
    pixels = emit.scratch(variant.block_rows * variant.block_columns * _Pixel.floats(variant))
    pieces = [(first, min(variant.lanes, variant.taps - first)) for first in range(0, variant.taps, variant.lanes)]

    with tiling.blocks() as block:
        tiling.copy_block(image, block, copy)
        _list_terms(emit, variant, block, grad, misfit, pixels)
        with emit.loop(0, block.rows) as row, emit.loop(0, block.columns) as column:
            pixel = _Pixel(variant, pixels, row, column)
            for first, count in pieces:
                own = horizontal.at(block.sample, first, block.y + row, block.x + column)
                pixel.horizontal[first] = own.load_first(count)
            pixel.grad_horizontal.clear(variant.padded_taps)

        with emit.loop(0, block.rows + (variant.taps - 1)) as image_row:
            _fill_table(emit, variant, copy + image_row * variant.pitch, table)
            first_row = emit.clamp(image_row - (variant.taps - 1), 0, block.rows)
            with (
                emit.loop(first_row, emit.min(image_row + 1, block.rows)) as row,
                emit.loop(0, block.columns) as column,
            ):
                pixel, tap = _Pixel(variant, pixels, row, column), image_row - row
                y, x = block.y + row, block.x + column
                weights = _weights(emit, variant, pixel, table + column, grad_sum.at(block.sample, 0, y, x).broadcast())
                down, of_down = vertical.at(block.sample, tap, y, x).broadcast(), emit.constant(0.0)
                for (first, _), weight in zip(pieces, weights, strict=True):
                    of_down = emit.fma(weight, pixel.horizontal[first], of_down)
                    pixel.grad_horizontal[first] = emit.fma(weight, down, pixel.grad_horizontal[first])
                grad_vertical.at(block.sample, tap, y, x).store_first(1, emit.total(of_down))

        with emit.loop(0, block.rows) as row, emit.loop(0, block.columns) as column:
            pixel = _Pixel(variant, pixels, row, column)
            for first, count in pieces:
                target = grad_horizontal.at(block.sample, first, block.y + row, block.x + column)
                target.store_first(count, pixel.grad_horizontal[first])


def _fill_table(emit: Emitter, variant: SignVariant, row: Pointer, table: Pointer) -> None:
    """A pattern's bits say which of a group's last three channels have the opposite sign to its first."""
    with emit.loop(0, variant.groups) as group, emit.loop(0, variant.table_pitch, variant.lanes) as x:
        first, *others = ((row + group * (GROUP * variant.plane) + x)[n * variant.plane] for n in range(GROUP))
        sums = [first]
        for other in others:
            sums = [each + other for each in sums] + [each - other for each in sums]
        for pattern, total in enumerate(sums):
            (table + group * (_PATTERNS * variant.table_pitch) + x)[pattern * variant.table_pitch] = total


def _weights(emit: Emitter, variant: SignVariant, pixel: _Pixel, table: Pointer, start: Value) -> list[Value]:
    """One row of `grad_weight`. Terms take turns between two sums, so that no addition waits for the one before."""
    offsets = range(0, variant.padded_taps, variant.lanes)
    even, odd = ([Variable(initial) for _ in offsets] for initial in (start, emit.constant(0.0)))

    def add(term: Value | int, sums: list[Variable]) -> None:
        entry, weight = table + (pixel.terms + 2 * term).bits(), (pixel.terms + (2 * term + 1)).broadcast()
        for offset, total in zip(offsets, sums, strict=True):
            total.add_product(entry[offset], weight)

    for group in range(variant.groups):
        add(group, odd if group % 2 else even)
    with emit.loop(variant.groups, pixel.count.integer()) as term:
        add(term, odd)
    return [first.value + second.value for first, second in zip(even, odd, strict=True)]


def _list_terms(
    emit: Emitter, variant: SignVariant, block: Region, grad: TensorArgument, misfit: TensorArgument, pixels: Pointer
) -> None:
    # For a vector of pixels and each group: the place and the weight with zeros taken as plus, and then as minus.
    found = emit.scratch(variant.groups * 4 * variant.lanes)
    with emit.loop(0, block.rows) as row, emit.loop(0, block.columns, variant.lanes) as column:
        column = emit.min(column, block.columns - variant.lanes)
        grads = grad.at(block.sample, 0, block.y + row, block.x + column)
        size, misfit.at(block.sample, 0, block.y + row, block.x + column)[0] = _size(
            emit, variant, grads, grad.strides[1]
        )
        with emit.loop(0, variant.groups) as group:
            values = [grads[(group * GROUP + n) * grad.strides[1]] for n in range(GROUP)]
            for n, vector in enumerate(_two_terms(emit, variant, values, size, group)):
                found[(4 * group + n) * variant.lanes] = vector

        with emit.loop(0, variant.lanes) as lane:
            pixel, count = _Pixel(variant, pixels, row, column + lane), Variable(emit.integer(variant.groups))
            with emit.loop(0, variant.groups) as group:
                own = [(found + (4 * group + n) * variant.lanes + lane).broadcast() for n in range(4)]
                for target, vector in zip(
                    (2 * group, 2 * group + 1, 2 * count.value, 2 * count.value + 1), own, strict=True
                ):
                    (pixel.terms + target).store_first(1, vector)
                count.value += emit.select(emit.first_lane(emit.constant(0.0) < emit.abs(own[3])), 1, 0)
            pixel.count.store_first(1, emit.ramp(count.value, 0))


def _size(emit: Emitter, variant: SignVariant, grads: Pointer, stride: Value) -> tuple[Value, Value]:
    """The largest over the channels, and how far the others are from both that and zero."""
    size, misfit = Variable(emit.constant(0.0)), Variable(emit.constant(0.0))
    with emit.loop(0, variant.channels) as channel:
        own = emit.abs(grads[channel * stride])
        size.value = emit.select(size.value < own, own, size.value)
    with emit.loop(0, variant.channels) as channel:
        own = emit.abs(grads[channel * stride])
        misfit.value += emit.select(own < size.value - own, own, size.value - own)  # A NaN stays one.
    return size.value, misfit.value


def _two_terms(emit: Emitter, variant: SignVariant, values: list[Value], size: Value, group: Value) -> list[Value]:
    """Two places and weights. Without a zero the two patterns are one, and the second weight is zero."""
    zero = emit.constant(0.0)
    as_plus = [emit.select(each < zero, -1.0, 1.0) for each in values]
    as_minus = [emit.select(zero < each, 1.0, -1.0) for each in values]
    differences = functools.reduce(Value.__add__, map(Value.__sub__, as_plus, as_minus))
    second_share = emit.select(zero < differences, 0.5, 0.0)
    found = []
    for (first, *others), share in ((as_plus, 1.0 - second_share), (as_minus, second_share)):
        pattern = emit.ramp(group * _PATTERNS, 0)
        for bit, other in enumerate(others):
            pattern += emit.select(first * other < zero, float(1 << bit), 0.0)
        found += [emit.as_bits(pattern * float(variant.table_pitch)), first * size * share]
    return found
