"""The kernels' gradients under an L1 loss, where a pixel's `grad` is one size times a sign for each channel.

    grad_weight[i, j] = grad_sum + sum over c of grad[c] * image[c, y+i, x+j]

Four channels have only eight patterns of signs, and their opposites. A table holds each pattern's sum for one row of
the image, and serves all the pixels that read that row, so a *term* takes one multiply-add in place of four.
A sign of zero is the mean of two patterns. A vector runs along a pixel's horizontal taps.
"""

import functools
from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.separable.cpu.plan import Plan
from sepconv_lab.ops.separable.cpu.tiling import Region, Tiling

GROUP, _PATTERNS = 4, 8


@dataclass(frozen=True)
class SignPlan(Plan):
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

    def __init__(self, plan: SignPlan, memory: Pointer, row: Value, column: Value) -> None:
        self.horizontal = memory + (row * plan.block_columns + column) * self.floats(plan)
        self.grad_horizontal = self.horizontal + plan.padded_taps
        self.count = self.grad_horizontal + plan.padded_taps  # Of its terms, which is at least one for each group.
        self.terms = self.count + 1  # For each, a place in the table and a weight.

    @staticmethod
    def floats(plan: SignPlan) -> int:
        return 2 * plan.padded_taps + (4 * plan.groups // plan.lanes + 1) * plan.lanes


def sign_gradients_kernel(emit: Emitter, plan: SignPlan) -> None:
    """For taps-last kernels. `misfit` is not zero at a pixel whose `grad` is of another kind."""
    tiling = Tiling(emit, plan)
    image, vertical, horizontal, grad, grad_sum = (TensorArgument(emit) for _ in range(5))
    grad_vertical, grad_horizontal, misfit = (TensorArgument(emit) for _ in range(3))
    copy = emit.scratch(plan.channels * plan.plane + plan.table_pitch)
    copy.clear(plan.channels * plan.plane)  # Its rows are read in whole vectors, past their ends.
    table = emit.scratch(plan.groups * _PATTERNS * plan.table_pitch)
    pixels = emit.scratch(plan.block_rows * plan.block_columns * _Pixel.floats(plan))
    pieces = [(first, min(plan.lanes, plan.taps - first)) for first in range(0, plan.taps, plan.lanes)]

    with tiling.blocks() as block:
        tiling.copy_block(image, block, copy)
        _list_terms(emit, plan, block, grad, misfit, pixels)
        with emit.loop(0, block.rows) as row, emit.loop(0, block.columns) as column:
            pixel = _Pixel(plan, pixels, row, column)
            for first, count in pieces:
                own = horizontal.at(block.sample, first, block.y + row, block.x + column)
                pixel.horizontal[first] = own.load_first(count)
            pixel.grad_horizontal.clear(plan.padded_taps)

        with emit.loop(0, block.rows + (plan.taps - 1)) as image_row:
            _fill_table(emit, plan, copy + image_row * plan.pitch, table)
            first_row = emit.clamp(image_row - (plan.taps - 1), 0, block.rows)
            with (
                emit.loop(first_row, emit.min(image_row + 1, block.rows)) as row,
                emit.loop(0, block.columns) as column,
            ):
                pixel, tap = _Pixel(plan, pixels, row, column), image_row - row
                y, x = block.y + row, block.x + column
                weights = _weights(emit, plan, pixel, table + column, grad_sum.at(block.sample, 0, y, x).broadcast())
                down, of_down = vertical.at(block.sample, tap, y, x).broadcast(), emit.constant(0.0)
                for (first, _), weight in zip(pieces, weights, strict=True):
                    of_down = emit.fma(weight, pixel.horizontal[first], of_down)
                    pixel.grad_horizontal[first] = emit.fma(weight, down, pixel.grad_horizontal[first])
                grad_vertical.at(block.sample, tap, y, x).store_first(1, emit.total(of_down))

        with emit.loop(0, block.rows) as row, emit.loop(0, block.columns) as column:
            pixel = _Pixel(plan, pixels, row, column)
            for first, count in pieces:
                target = grad_horizontal.at(block.sample, first, block.y + row, block.x + column)
                target.store_first(count, pixel.grad_horizontal[first])


def _fill_table(emit: Emitter, plan: SignPlan, row: Pointer, table: Pointer) -> None:
    """A pattern's bits say which of a group's last three channels have the opposite sign to its first."""
    with emit.loop(0, plan.groups) as group, emit.loop(0, plan.table_pitch, plan.lanes) as x:
        first, *others = ((row + group * (GROUP * plan.plane) + x)[n * plan.plane] for n in range(GROUP))
        sums = [first]
        for other in others:
            sums = [each + other for each in sums] + [each - other for each in sums]
        for pattern, total in enumerate(sums):
            (table + group * (_PATTERNS * plan.table_pitch) + x)[pattern * plan.table_pitch] = total


def _weights(emit: Emitter, plan: SignPlan, pixel: _Pixel, table: Pointer, start: Value) -> list[Value]:
    """One row of `grad_weight`. Terms take turns between two sums, so that no addition waits for the one before."""
    offsets = range(0, plan.padded_taps, plan.lanes)
    even, odd = ([Variable(initial) for _ in offsets] for initial in (start, emit.constant(0.0)))

    def add(term: Value | int, sums: list[Variable]) -> None:
        entry, weight = table + (pixel.terms + 2 * term).bits(), (pixel.terms + (2 * term + 1)).broadcast()
        for offset, total in zip(offsets, sums, strict=True):
            total.add_product(entry[offset], weight)

    for group in range(plan.groups):
        add(group, odd if group % 2 else even)
    with emit.loop(plan.groups, pixel.count.integer()) as term:
        add(term, odd)
    return [first.value + second.value for first, second in zip(even, odd, strict=True)]


def _list_terms(
    emit: Emitter, plan: SignPlan, block: Region, grad: TensorArgument, misfit: TensorArgument, pixels: Pointer
) -> None:
    # For a vector of pixels and each group: the place and the weight with zeros taken as plus, and then as minus.
    found = emit.scratch(plan.groups * 4 * plan.lanes)
    with emit.loop(0, block.rows) as row, emit.loop(0, block.columns, plan.lanes) as column:
        column = emit.min(column, block.columns - plan.lanes)
        grads = grad.at(block.sample, 0, block.y + row, block.x + column)
        size, misfit.at(block.sample, 0, block.y + row, block.x + column)[0] = _size(emit, plan, grads, grad.strides[1])
        with emit.loop(0, plan.groups) as group:
            values = [grads[(group * GROUP + n) * grad.strides[1]] for n in range(GROUP)]
            for n, vector in enumerate(_two_terms(emit, plan, values, size, group)):
                found[(4 * group + n) * plan.lanes] = vector

        with emit.loop(0, plan.lanes) as lane:
            pixel, count = _Pixel(plan, pixels, row, column + lane), Variable(emit.integer(plan.groups))
            with emit.loop(0, plan.groups) as group:
                own = [(found + (4 * group + n) * plan.lanes + lane).broadcast() for n in range(4)]
                for target, vector in zip(
                    (2 * group, 2 * group + 1, 2 * count.value, 2 * count.value + 1), own, strict=True
                ):
                    (pixel.terms + target).store_first(1, vector)
                count.value += emit.select(emit.first_lane(emit.constant(0.0) < emit.abs(own[3])), 1, 0)
            pixel.count.store_first(1, emit.ramp(count.value, 0))


def _size(emit: Emitter, plan: SignPlan, grads: Pointer, stride: Value) -> tuple[Value, Value]:
    """The largest over the channels, and how far the others are from both that and zero."""
    size, misfit = Variable(emit.constant(0.0)), Variable(emit.constant(0.0))
    with emit.loop(0, plan.channels) as channel:
        own = emit.abs(grads[channel * stride])
        size.value = emit.select(size.value < own, own, size.value)
    with emit.loop(0, plan.channels) as channel:
        own = emit.abs(grads[channel * stride])
        misfit.value += emit.select(own < size.value - own, own, size.value - own)  # A NaN stays one.
    return size.value, misfit.value


def _two_terms(emit: Emitter, plan: SignPlan, values: list[Value], size: Value, group: Value) -> list[Value]:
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
        found += [emit.as_bits(pattern * float(plan.table_pitch)), first * size * share]
    return found
