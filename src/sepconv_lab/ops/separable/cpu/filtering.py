"""The hot loop of both passes: a few lines of a tile's window, each filtered by one kernel of each output row."""

from collections.abc import Callable

from sepconv_lab.ops.compiler.emitter import Pointer, Value, Variable
from sepconv_lab.ops.separable.cpu.tiling import PackedKernel


def filter_lines(
    kernel: PackedKernel, window: Pointer, first: Value, count: int, prefetch: Callable[[Value], None]
) -> list[list[Value]]:
    """[line, output row]. The lines are rows for a horizontal kernel, and columns for a vertical one."""
    emit, variant = kernel.emit, kernel.variant
    along = variant.pitch if kernel.banded else 1
    between = 1 if kernel.banded else variant.pitch
    start = window + first * between
    filtered = [[Variable(emit.constant(0.0)) for _ in range(variant.rows)] for _ in range(count)]
    with emit.loop(0, kernel.positions) as position:
        prefetch(position)
        weights = [kernel.at(position)[row * variant.lanes] for row in range(variant.rows)]
        for line, accumulators in enumerate(filtered):
            vector = (start + position * along)[line * between]
            for accumulator, weight in zip(accumulators, weights, strict=True):
                accumulator.add_product(vector, weight)
    return [[accumulator.value for accumulator in accumulators] for accumulators in filtered]
