"""The forward pass: a vector runs along x, and all rows of a tile share each load of the image."""

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value
from sepconv_lab.ops.separable.cpu.filtering import filter_lines
from sepconv_lab.ops.separable.cpu.tiling import PackedKernel, Prefetcher, Tiling
from sepconv_lab.ops.separable.cpu.variant import Variant
from sepconv_lab.ops.separable.window import SMALLEST_DIVISOR


def forward_kernel(emit: Emitter, variant: Variant) -> None:
    tiling = Tiling(emit, variant)
    out, kernel_sum_out = TensorArgument(emit), TensorArgument(emit)
    frames = [[TensorArgument(emit) for _ in range(3)] for _ in range(variant.frames)]
    vertical, horizontal = PackedKernel(tiling, banded=True), PackedKernel(tiling, banded=False)
    tile_floats = variant.rows * variant.lanes
    kernel_sums = emit.scratch(tile_floats)
    totals = emit.scratch(variant.channels * 2 * tile_floats)  # Per channel: the sums, then Kahan's lost bits.
    copies = [emit.scratch(variant.channels * variant.plane) for _ in frames]

    with tiling.blocks() as block:
        for (image, _, _), copy in zip(frames, copies, strict=True):
            tiling.copy_block(image, block, copy)
        with tiling.tiles(block) as tile:
            kernel_sums.clear(tile_floats)
            totals.clear(variant.channels * 2 * tile_floats)
            for (_, *kernels), copy in zip(frames, copies, strict=True):
                vertical.load(kernels[0], tile)
                horizontal.load(kernels[1], tile)
                for n, (down, across) in enumerate(zip(vertical.sums(), horizontal.sums(), strict=True)):
                    kernel_sums[n * variant.lanes] = emit.fma(down, across, kernel_sums[n * variant.lanes])
                prefetcher = Prefetcher(tiling, kernels, tile)
                with emit.loop(0, variant.channels) as channel:
                    window = copy + (tile.in_block + channel * variant.plane)
                    for first, count in emit.even_groups(variant.span, variant.group):
                        if variant.has_many_channels:
                            tiling.prefetch_rows(window + variant.plane + first * variant.pitch, count)
                        filtered = filter_lines(horizontal, window, first, count, prefetcher.next_stream())
                        _add_rows(emit, variant, filtered, vertical.at(first), totals + channel * 2 * tile_floats)
            with tiling.real_rows(tile) as row:
                kernel_sum = kernel_sums[row * variant.lanes]
                kernel_sum_out.at(tile.sample, 0, tile.y + row, tile.x)[0] = kernel_sum
                vanishing = emit.abs(kernel_sum) < emit.constant(SMALLEST_DIVISOR)
                divisor = emit.select(vanishing, emit.constant(1.0), kernel_sum)
                with emit.loop(0, variant.channels) as channel:
                    total = totals[channel * 2 * tile_floats + row * variant.lanes]
                    out.at(tile.sample, channel, tile.y + row, tile.x)[0] = (
                        total / divisor if variant.normalize else total
                    )


def _add_rows(emit: Emitter, variant: Variant, filtered: list[list[Value]], weights: Pointer, totals: Pointer) -> None:
    """Weight the filtered rows by the vertical kernel, and add them to the running sums."""
    for row in range(variant.rows):
        sum_at, lost_at = row * variant.lanes, (variant.rows + row) * variant.lanes
        # A group's few rows are added plainly: it is the long running sum that loses bits.
        term = totals[lost_at if variant.kahan else sum_at]
        for image_row, rows in enumerate(filtered):
            term = emit.fma(rows[row], weights[(image_row * variant.rows + row) * variant.lanes], term)
        if variant.kahan:
            previous = totals[sum_at]
            totals[sum_at] = total = previous + term
            totals[lost_at] = term - (total - previous)
        else:
            totals[sum_at] = term
