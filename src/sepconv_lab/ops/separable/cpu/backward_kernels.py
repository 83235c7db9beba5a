"""The gradients. Each is written by exactly one thread, so results do not depend on the thread count."""

from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Variable
from sepconv_lab.ops.separable.cpu.plan import Plan
from sepconv_lab.ops.separable.cpu.tiling import PackedKernel, Prefetcher, Tiling

# More channels at once would push their rows of the image out of the first-level cache.
_CHANNEL_GROUP = 16


@dataclass(frozen=True)
class _Packed:
    """One tile's operands and results, in scratch memory."""

    vertical: PackedKernel
    horizontal: PackedKernel
    grad_vertical: PackedKernel
    grad_horizontal: PackedKernel
    grad: Pointer  # [channel, row]
    grad_sum: Pointer  # [row]


def kernel_gradients_kernel(emit: Emitter, plan: Plan) -> None:
    """Both kernels' gradients come from that of their outer product,

        grad_weight[i, j] = grad_sum + sum over c of grad[c] * image[c, y+i, x+j],

    which makes (C+2) K^2 multiply-adds per pixel, where a pass for each kernel would make 2 C K^2.
    """
    tiling = Tiling(emit, plan)
    image, *kernels = (TensorArgument(emit) for _ in range(3))
    grad, grad_sum, *outputs = (TensorArgument(emit) for _ in range(4))
    tile_floats = plan.rows * plan.lanes
    packed = _Packed(
        vertical=PackedKernel(tiling, banded=True),
        horizontal=PackedKernel(tiling, banded=False),
        grad_vertical=PackedKernel(tiling, banded=True),
        grad_horizontal=PackedKernel(tiling, banded=False),
        grad=emit.scratch(plan.channels * tile_floats),
        grad_sum=emit.scratch(tile_floats),
    )
    copy = emit.scratch(plan.channels * plan.plane)

    with tiling.blocks() as block:
        tiling.copy_block(image, block, copy)
        with tiling.tiles(block) as tile:
            packed.vertical.load(kernels[0], tile)
            packed.horizontal.load(kernels[1], tile)
            packed.grad_vertical.clear()
            with emit.loop(0, plan.rows) as row:
                y = tiling.source_row(tile, row)
                packed.grad_sum[row * plan.lanes] = grad_sum.at(tile.sample, 0, y, tile.x)[0]
                with emit.loop(0, plan.channels) as channel:
                    packed.grad[channel * tile_floats + row * plan.lanes] = grad.at(tile.sample, channel, y, tile.x)[0]
            if plan.channels <= 4:
                _few_channels(emit, plan, packed, copy + tile.in_block, Prefetcher(tiling, kernels + outputs, tile))
            else:
                _many_channels(emit, plan, packed, copy + tile.in_block)
            packed.grad_vertical.store(outputs[0], tile)
            packed.grad_horizontal.store(outputs[1], tile)


def _few_channels(emit: Emitter, plan: Plan, packed: _Packed, window: Pointer, prefetcher: Prefetcher) -> None:
    """Runs down a few columns of the window, with `grad` and the horizontal gradient in registers."""
    row_count = 2 if plan.processor.registers == 32 else 1
    with emit.loop(0, plan.rows, row_count) as first_row:
        rows = [first_row + row for row in range(row_count)]
        for first_tap, taps in emit.groups(plan.taps, plan.group - 1):
            grads = [[packed.grad[(c * plan.rows + row) * plan.lanes] for c in range(plan.channels)] for row in rows]
            grad_across = [[Variable(emit.constant(0.0)) for _ in rows] for _ in range(taps)]
            prefetch = prefetcher.next_stream()
            with emit.loop(0, plan.taps + row_count - 1) as step:
                prefetch(step)
                image_row = first_row + step
                down = [packed.vertical.at(image_row, row)[0] for row in rows]
                grad_down = [packed.grad_vertical.at(image_row, row)[0] for row in rows]
                for tap in range(taps):
                    weights = [packed.grad_sum[row * plan.lanes] for row in rows]
                    for channel in range(plan.channels):
                        vector = (window + image_row * plan.pitch + first_tap)[channel * plan.plane + tap]
                        weights = [emit.fma(vector, grads[n][channel], weights[n]) for n in range(row_count)]
                    for n, weight in enumerate(weights):
                        grad_down[n] = emit.fma(weight, packed.horizontal.at(first_tap + tap, rows[n])[0], grad_down[n])
                        grad_across[tap][n].add_product(weight, down[n])
                for row, total in zip(rows, grad_down, strict=True):
                    packed.grad_vertical.at(image_row, row)[0] = total
            for tap, totals in enumerate(grad_across):
                for row, accumulator in zip(rows, totals, strict=True):
                    packed.grad_horizontal.at(first_tap + tap, row)[0] = accumulator.value


def _many_channels(emit: Emitter, plan: Plan, packed: _Packed, window: Pointer) -> None:
    """Runs through the channels, with a block of `grad_weight` in registers."""
    tile_floats = plan.rows * plan.lanes
    packed.grad_horizontal.clear()
    for first_channel, channels in emit.groups(plan.channels, _CHANNEL_GROUP):
        with emit.loop(0, plan.span) as image_row:
            for first_tap, taps in emit.groups(plan.taps, plan.group):
                offsets = range(0, tile_floats, plan.lanes)
                weights = [[Variable(packed.grad_sum[offset]) for offset in offsets] for _ in range(taps)]
                with emit.loop(first_channel, first_channel + channels) as channel:
                    grads = [(packed.grad + channel * tile_floats)[offset] for offset in offsets]
                    for tap, accumulators in enumerate(weights):
                        vector = (window + image_row * plan.pitch + first_tap + channel * plan.plane)[tap]
                        for accumulator, grad in zip(accumulators, grads, strict=True):
                            accumulator.add_product(vector, grad)
                across, grad_across = packed.horizontal.at(first_tap), packed.grad_horizontal.at(first_tap)
                for row, offset in enumerate(offsets):
                    down, grad_down = packed.vertical.at(image_row)[offset], packed.grad_vertical.at(image_row)[offset]
                    for tap in range(taps):
                        weight, at = weights[tap][row].value, tap * tile_floats + offset
                        grad_down = emit.fma(weight, across[at], grad_down)
                        grad_across[at] = emit.fma(weight, down, grad_across[at])
                    packed.grad_vertical.at(image_row)[offset] = grad_down
        packed.grad_sum.clear(tile_floats)  # It counts once, not once per group of channels.


def window_gradient_kernel(emit: Emitter, plan: Plan) -> None:
    """Scatters into one plane per thread. Training never needs this gradient, so it stays simple."""
    batch, height, width = (emit.argument() for _ in range(3))
    vertical, horizontal, grad, windows = (TensorArgument(emit) for _ in range(4))
    weighted = emit.scratch(plan.taps * plan.lanes)
    with emit.shared_loop(batch * plan.channels) as item:
        sample, channel = item // plan.channels, item % plan.channels
        with emit.loop(0, height) as y, emit.loop(0, width, plan.lanes) as x:
            with emit.loop(0, plan.taps) as i:
                weighted[i * plan.lanes] = grad.at(sample, channel, y, x)[0] * vertical.at(sample, i, y, x)[0]
            # Rows innermost: a load that overlapped the store just before it would stall.
            with emit.loop(0, plan.taps) as j:
                across = horizontal.at(sample, j, y, x)[0]
                with emit.loop(0, plan.taps) as i:
                    target = windows.at(sample, channel, y + i, x + j)
                    target[0] = emit.fma(weighted[i * plan.lanes], across, target[0])
