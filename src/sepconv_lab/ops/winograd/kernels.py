"""The convolution, which with flipped weights is also its input's gradient, and the gradient of its weights."""

from collections.abc import Callable
from itertools import product

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.winograd.tiles import TILES, ConvVariant, Grid, Run, Squares
from sepconv_lab.ops.winograd.transforms import (
    both_axes,
    gradient_transform,
    input_transform,
    weight_gradient_transform,
    weight_transform,
)

_TAPS = list(product(range(3), repeat=2))


def _store_weights(variant: ConvVariant, taps: list[Value], target: Pointer, channel: Value, output: Value) -> None:
    """Into [36, block of outputs, input, output in the block]."""
    block = variant.vectors(variant.outputs) * variant.lanes
    target += output // block * (block * variant.inputs) + channel * block + output % block
    for position, vector in enumerate(both_axes(weight_transform, [taps[:3], taps[3:6], taps[6:]])):
        target[position * variant.inputs * variant.whole(variant.outputs)] = vector


def _transform_weights(variant: ConvVariant, weight: TensorArgument, target: Pointer, vector: Value) -> None:
    """Those of one vector of outputs."""
    emit, lanes = target.emitter, variant.lanes
    if variant.flipped:
        # The last vector may be short, and a load's mask must be known now.
        for count in {lanes, variant.outputs % lanes} - {0}:
            is_short = emit.integer(variant.outputs) < (vector + 1) * lanes
            with (
                emit.when(is_short if count < lanes else vector < variant.outputs // lanes),
                emit.loop(0, variant.inputs) as row,
            ):
                taps = [(weight.at(row, 0, 2 - y, 2 - x) + vector * lanes).load_first(count) for y, x in _TAPS]
                _store_weights(variant, taps, target, row, vector * lanes)
        return
    # They are stored along their inputs and wanted along their outputs, so squares of them are transposed.
    turned = emit.scratch(9 * lanes * lanes)
    for first, count in emit.groups(variant.inputs, lanes):
        with emit.loop(0, 9) as tap:
            outputs = (emit.min(vector * lanes + n, variant.outputs - 1) for n in range(lanes))
            rows = [(weight.at(output, 0, tap // 3, tap % 3) + first).load_first(count) for output in outputs]
            for n, column in enumerate(emit.transpose(rows)[:count]):
                (turned + tap * lanes)[n * 9 * lanes] = column
        with emit.loop(0, count) as channel:
            taps = [(turned + channel * (9 * lanes))[index * lanes] for index in range(9)]
            _store_weights(variant, taps, target, first + channel, vector * lanes)


def weights_kernel(emit: Emitter, variant: ConvVariant) -> None:
    weight, target = TensorArgument(emit), emit.pointer(emit.argument())
    with emit.shared_loop(emit.integer(variant.whole(variant.outputs) // variant.lanes)) as vector:
        _transform_weights(variant, weight, target, vector)


def convolution_kernel(emit: Emitter, variant: ConvVariant) -> None:
    grid, features, out = Grid(emit), TensorArgument(emit), TensorArgument(emit)
    if variant.is_narrow:
        weight, weights = TensorArgument(emit), emit.scratch(variant.weight_floats)
        with emit.loop(0, variant.whole(variant.outputs) // variant.lanes) as vector:
            _transform_weights(variant, weight, weights, vector)
    else:
        weights = emit.pointer(emit.argument())
    if not variant.flipped:
        bias = emit.pointer(emit.argument())
    if variant.activates or variant.gates:
        slope = emit.pointer(emit.argument()).broadcast()
    if variant.gates:
        gate, slope_sums = TensorArgument(emit), emit.pointer(emit.argument())
    inputs, outputs = Squares(emit, variant, variant.inputs), Squares(emit, variant, variant.outputs)
    slope_sum = Variable(emit.constant(0.0))

    def add_bias(run: Run, channel: Value, count: int) -> Callable[[Value, int, Value], Value]:
        vector = emit.constant(0.0) if variant.flipped else (bias + channel).load_first(count)
        return lambda pixel, y, x: pixel + vector

    def through_gate(run: Run, channel: Value, count: int) -> Callable[[Value, int, Value], Value]:
        rows = [grid.row(gate, run, y, channel) for y in range(4)]
        has_row = [emit.in_every_lane(run.y + y < grid.height) for y in range(4)]

        def finish(pixel: Value, y: int, x: Value) -> Value:
            seen = (rows[y] + gate.strides[3] * x).load_first(count)
            is_on = emit.constant(0.0) < seen
            added = emit.fma(pixel, emit.select(is_on, 0.0, seen), slope_sum.value)
            slope_sum.value = emit.select(has_row[y], added, slope_sum.value)
            return emit.select(is_on, pixel, pixel * slope)

        return finish

    with emit.shared_loop(grid.groups) as group:
        with emit.when(grid.size(group) < TILES):
            inputs.memory.clear(36 * inputs.plane)  # A short group also multiplies tiles that it never wrote.
        grid.read(features, group, range(-1, 5), input_transform, inputs, slope if variant.activates else None)
        fetch_own = grid.prefetcher(
            group, [(each, variant.outputs) for each in ((out, gate) if variant.gates else (out,))]
        )
        fetch_next = grid.prefetcher(group + 1, [(features, variant.inputs)], below=1)
        with emit.loop(0, 36) as position:
            with emit.when(position < TILES):
                fetch_own()
            with emit.when(emit.integer(36 - TILES - 1) < position):
                fetch_next()
            matrix = weights + position * (variant.inputs * outputs.pitch)
            _multiply(variant, inputs, matrix, outputs, position, grid.size(group))
        slope_sum.value = emit.constant(0.0)
        grid.write(outputs, group, out, through_gate if variant.gates else add_bias)
        if variant.gates:
            slope_sums[group * variant.lanes] = slope_sum.value


def _multiply(
    variant: ConvVariant, inputs: Squares, matrix: Pointer, outputs: Squares, position: Value, count: Value
) -> None:
    """[tile, input] times [input, output], the latter stored in blocks of columns."""
    emit, vectors = matrix.emitter, variant.vectors(variant.outputs)
    tiles, result = inputs.memory + position * inputs.plane, outputs.memory + position * outputs.plane
    block, together = vectors * variant.lanes, min(12, variant.processor.registers * 3 // 4 // vectors)
    with emit.loop(0, outputs.pitch, block) as column, emit.loop(0, count, together) as first:
        sums = [[Variable(emit.constant(0.0)) for _ in range(vectors)] for _ in range(together)]
        for start, channels in emit.groups(variant.inputs, 16 if vectors == 1 else 1):
            row, scalars = matrix + column * variant.inputs + start * block, tiles + first * inputs.pitch + start
            if variant.inputs * variant.outputs > 32 * 32:
                # A share of the next block of weights, which would otherwise miss the cache when its turn comes.
                (row + block * variant.inputs + first * block // TILES).prefetch()
            for channel in range(channels):
                _add_outer_product(sums, scalars + channel, inputs.pitch, row + channel * block)
        for tile, n in product(range(together), range(vectors)):
            (result + first * outputs.pitch + column)[tile * outputs.pitch + n * variant.lanes] = sums[tile][n].value


def _add_outer_product(sums: list[list[Variable]], scalars: Pointer, stride: int, row: Pointer) -> None:
    vectors = [row[n * row.emitter.lanes] for n in range(len(sums[0]))]
    for index, accumulators in enumerate(sums):
        value = (scalars + index * stride).broadcast()
        for accumulator, vector in zip(accumulators, vectors, strict=True):
            accumulator.add_product(value, vector)


def weight_gradient_kernel(emit: Emitter, variant: ConvVariant) -> None:
    """Each share of the tiles has its own results: [output, 3, 3, input], and the bias's."""
    grid, shares, features, grad = Grid(emit), emit.argument(), TensorArgument(emit), TensorArgument(emit)
    slope, weights, biases = (emit.pointer(emit.argument()) for _ in range(3))
    inputs, outputs = Squares(emit, variant, variant.inputs), Squares(emit, variant, variant.outputs)
    matrix, lanes, vectors = variant.outputs * inputs.pitch + 16, variant.lanes, variant.vectors(variant.inputs)
    totals, bias = emit.scratch(36 * matrix), emit.scratch(outputs.pitch)

    def add_products(position: Value, column: Value, count: Value) -> None:
        for first, rows in emit.groups(variant.outputs, max(4, variant.processor.registers // 2 // vectors)):
            block = totals + position * matrix + first * inputs.pitch + column
            places = [[row * inputs.pitch + n * lanes for n in range(vectors)] for row in range(rows)]
            sums = [[Variable(block[place]) for place in line] for line in places]
            with emit.loop(0, count) as tile:
                scalars = outputs.memory + position * outputs.plane + tile * outputs.pitch + first
                _add_outer_product(
                    sums, scalars, 1, inputs.memory + position * inputs.plane + tile * inputs.pitch + column
                )
            for line, accumulators in zip(places, sums, strict=True):
                for place, accumulator in zip(line, accumulators, strict=True):
                    block[place] = accumulator.value

    with emit.shared_loop(shares) as share:
        totals.clear(36 * matrix)
        bias.clear(outputs.pitch)
        with emit.loop(grid.groups * share // shares, grid.groups * (share + 1) // shares) as group:
            grid.read(
                features, group, range(-1, 5), input_transform, inputs, slope.broadcast() if variant.activates else None
            )
            grid.read(grad, group, range(4), gradient_transform, outputs)
            with emit.loop(0, grid.size(group)) as tile, emit.loop(0, outputs.pitch, lanes) as column:
                bias[column] += (outputs.memory + tile * outputs.pitch + column)[7 * outputs.plane]  # The tile's sum.
            fetch_next = grid.prefetcher(group + 1, [(features, variant.inputs), (grad, variant.outputs)])
            with emit.loop(0, 36) as position:
                with emit.when(position < TILES):
                    fetch_next()
                with emit.loop(0, inputs.pitch, vectors * lanes) as column:
                    add_products(position, column, grid.size(group))
        (biases + share * variant.outputs).copy_from(bias, emit.integer(variant.outputs))
        with emit.loop(0, variant.outputs) as output:
            for first, count in emit.groups(variant.inputs, lanes):
                source = totals + output * inputs.pitch + first
                square = [[source[(6 * y + x) * matrix] for x in range(6)] for y in range(6)]
                target = weights + (share * variant.outputs + output) * (9 * variant.inputs) + first
                for tap, vector in enumerate(both_axes(weight_gradient_transform, square)):
                    (target + tap * variant.inputs).store_first(count, vector)
