"""The forward pass: a vector runs along x, and all rows of a tile share each load of the image."""

from collections.abc import Callable

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.separable.cpu.plan import Plan
from sepconv_lab.ops.separable.cpu.tiling import PackedKernel, Prefetcher, Tiling
from sepconv_lab.ops.separable.window import SMALLEST_DIVISOR


def forward_kernel(emit: Emitter, plan: Plan) -> None:
    tiling = Tiling(emit, plan)
    out, kernel_sum_out = TensorArgument(emit), TensorArgument(emit)
    frames = [[TensorArgument(emit) for _ in range(3)] for _ in range(plan.frames)]
    vertical, horizontal = PackedKernel(tiling, banded=True), PackedKernel(tiling, banded=False)
    tile_floats = plan.rows * plan.lanes
    kernel_sums = emit.scratch(tile_floats)
    totals = emit.scratch(plan.channels * 2 * tile_floats)  # Per channel: the sums, then Kahan's lost bits.
    copies = [emit.scratch(plan.channels * plan.plane) for _ in frames]

    with tiling.blocks() as block:
        for (image, _, _), copy in zip(frames, copies, strict=True):
            tiling.copy_block(image, block, copy)
        with tiling.tiles(block) as tile:
            kernel_sums.clear(tile_floats)
            totals.clear(plan.channels * 2 * tile_floats)
            for (_, *kernels), copy in zip(frames, copies, strict=True):
                vertical.load(kernels[0], tile)
                horizontal.load(kernels[1], tile)
                for n, (down, across) in enumerate(zip(_sums(vertical), _sums(horizontal), strict=True)):
                    kernel_sums[n * plan.lanes] = emit.fma(down, across, kernel_sums[n * plan.lanes])
                prefetcher = Prefetcher(tiling, kernels, tile)
                with emit.loop(0, plan.channels) as channel:
                    for first, count in emit.groups(plan.span, plan.group):
                        pixels = copy + (tile.in_block + channel * plan.plane + first * plan.pitch)
                        filtered = _filter_rows(horizontal, pixels, count, prefetcher.next_stream())
                        _add_rows(emit, plan, filtered, vertical.at(first), totals + channel * 2 * tile_floats)
            with tiling.real_rows(tile) as row:
                kernel_sum = kernel_sums[row * plan.lanes]
                kernel_sum_out.at(tile.sample, 0, tile.y + row, tile.x)[0] = kernel_sum
                vanishing = emit.abs(kernel_sum) < emit.constant(SMALLEST_DIVISOR)
                divisor = emit.select(vanishing, emit.constant(1.0), kernel_sum)
                with emit.loop(0, plan.channels) as channel:
                    total = totals[channel * 2 * tile_floats + row * plan.lanes]
                    out.at(tile.sample, channel, tile.y + row, tile.x)[0] = total / divisor if plan.normalize else total


def _sums(kernel: PackedKernel) -> list[Value]:
    sums = [Variable(kernel.emit.constant(0.0)) for _ in range(kernel.plan.rows)]
    with kernel.emit.loop(0, kernel.positions) as position:
        for row, total in enumerate(sums):
            total.value += kernel.at(position)[row * kernel.plan.lanes]
    return [total.value for total in sums]


def _filter_rows(
    horizontal: PackedKernel, pixels: Pointer, count: int, prefetch: Callable[[Value], None]
) -> list[list[Variable]]:
    """The hot loop: `count` image rows, each filtered by the horizontal kernel of each output row."""
    emit, plan = horizontal.emit, horizontal.plan
    filtered = [[Variable(emit.constant(0.0)) for _ in range(plan.rows)] for _ in range(count)]
    with emit.loop(0, plan.taps) as tap:
        prefetch(tap)
        weights = [horizontal.at(tap)[row * plan.lanes] for row in range(plan.rows)]
        for image_row, accumulators in enumerate(filtered):
            vector = (pixels + tap)[image_row * plan.pitch]
            for accumulator, weight in zip(accumulators, weights, strict=True):
                accumulator.add_product(vector, weight)
    return filtered


def _add_rows(emit: Emitter, plan: Plan, filtered: list[list[Variable]], weights: Pointer, totals: Pointer) -> None:
    """Weight the filtered rows by the vertical kernel, and add them to the running sums."""
    for row in range(plan.rows):
        sum_at, lost_at = row * plan.lanes, (plan.rows + row) * plan.lanes
        # A group's few rows are added plainly: it is the long running sum that loses bits.
        term = totals[lost_at if plan.kahan else sum_at]
        for image_row, accumulators in enumerate(filtered):
            term = emit.fma(accumulators[row].value, weights[(image_row * plan.rows + row) * plan.lanes], term)
        if plan.kahan:
            previous = totals[sum_at]
            totals[sum_at] = total = previous + term
            totals[lost_at] = term - (total - previous)
        else:
            totals[sum_at] = term
