"""The gradients. Each is written by exactly one thread, so results do not depend on the thread count."""

from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Variable
from sepconv_lab.ops.separable.cpu.filtering import filter_lines
from sepconv_lab.ops.separable.cpu.tiling import PackedKernel, Prefetcher, Tiling
from sepconv_lab.ops.separable.cpu.variant import Variant

# Each group of channels pays for the two kernels' gradients again, but a larger one outgrows the first-level cache.
_CHANNEL_GROUP = 64


@dataclass(frozen=True)
class _Packed:
    """One tile's operands and results, in scratch memory."""

    vertical: PackedKernel
    horizontal: PackedKernel
    grad_vertical: PackedKernel
    grad_horizontal: PackedKernel
    grad: Pointer  # [channel, row]
    grad_sum: Pointer  # [row]


def kernel_gradients_kernel(emit: Emitter, variant: Variant) -> None:
    tiling = Tiling(emit, variant)
    image, *kernels = (TensorArgument(emit) for _ in range(3))
    grad, grad_sum, *outputs = (TensorArgument(emit) for _ in range(4))
    tile_floats = variant.rows * variant.lanes
    packed = _Packed(
        vertical=PackedKernel(tiling, banded=True),
        horizontal=PackedKernel(tiling, banded=False),
        grad_vertical=PackedKernel(tiling, banded=True),
        grad_horizontal=PackedKernel(tiling, banded=False),
        grad=emit.scratch(variant.channels * tile_floats),
        grad_sum=emit.scratch(tile_floats),
    )
    copy = emit.scratch(variant.channels * variant.plane)

    with tiling.blocks() as block:
        tiling.copy_block(image, block, copy)
        with tiling.tiles(block) as tile:
            packed.vertical.load(kernels[0], tile)
            packed.horizontal.load(kernels[1], tile)
            with emit.loop(0, variant.rows) as row:
                y = tiling.source_row(tile, row)
                packed.grad_sum[row * variant.lanes] = grad_sum.at(tile.sample, 0, y, tile.x)[0]
                with emit.loop(0, variant.channels) as channel:
                    packed.grad[channel * tile_floats + row * variant.lanes] = grad.at(tile.sample, channel, y, tile.x)[
                        0
                    ]
            if variant.channels <= 3:
                _by_filtering(emit, variant, packed, copy + tile.in_block, Prefetcher(tiling, kernels + outputs, tile))
            else:
                _by_outer_product(tiling, packed, copy + tile.in_block)
            packed.grad_vertical.store(outputs[0], tile)
            packed.grad_horizontal.store(outputs[1], tile)


def _by_filtering(emit: Emitter, variant: Variant, packed: _Packed, window: Pointer, prefetcher: Prefetcher) -> None:
    """Each kernel's gradient is the window filtered by the other kernel: 2 C K^2 multiply-adds for a pixel.

    That is more than `_by_outer_product` takes for colour, but they need far fewer loads.
    """
    offsets = range(0, variant.rows * variant.lanes, variant.lanes)
    for gradient, other in ((packed.grad_vertical, packed.horizontal), (packed.grad_horizontal, packed.vertical)):
        through_sum = [packed.grad_sum[offset] * total for offset, total in zip(offsets, other.sums(), strict=True)]
        with emit.loop(0, gradient.positions) as position:
            for offset, start in zip(offsets, through_sum, strict=True):
                gradient.at(position)[offset] = start
        with emit.loop(0, variant.channels) as channel:
            grads = packed.grad + channel * (variant.rows * variant.lanes)
            for first, count in emit.even_groups(gradient.positions, variant.group):
                filtered = filter_lines(other, window + channel * variant.plane, first, count, prefetcher.next_stream())
                for line, rows in enumerate(filtered):
                    totals = gradient.at(first) + line * variant.rows * variant.lanes
                    for offset, value in zip(offsets, rows, strict=True):
                        totals[offset] = emit.fma(value, grads[offset], totals[offset])


def _by_outer_product(tiling: Tiling, packed: _Packed, window: Pointer) -> None:
    """Both kernels' gradients from that of their outer product, in (C+2) K^2 multiply-adds for a pixel:

    grad_weight[i, j] = grad_sum + sum over c of grad[c] * image[c, y+i, x+j]
    """
    emit, variant = tiling.emit, tiling.variant
    packed.grad_vertical.clear()
    tile_floats = variant.rows * variant.lanes
    packed.grad_horizontal.clear()
    for first_channel, channels in emit.groups(variant.channels, _CHANNEL_GROUP):
        with emit.loop(0, variant.span) as image_row:
            for first_tap, taps in emit.even_groups(variant.taps, variant.group):
                offsets = range(0, tile_floats, variant.lanes)
                weights = [[Variable(packed.grad_sum[offset]) for offset in offsets] for _ in range(taps)]
                with emit.loop(first_channel, first_channel + channels) as channel:
                    pixels = window + image_row * variant.pitch + first_tap + channel * variant.plane
                    (pixels + (variant.pitch + variant.lanes)).prefetch(level=1)  # For the next row.
                    grads = [(packed.grad + channel * tile_floats)[offset] for offset in offsets]
                    for tap, accumulators in enumerate(weights):
                        vector = pixels[tap]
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


def window_gradient_kernel(emit: Emitter, variant: Variant) -> None:
    """Scatters into one plane per thread. Training never needs this gradient, so it stays simple."""
    batch, height, width = (emit.argument() for _ in range(3))
    vertical, horizontal, grad, windows = (TensorArgument(emit) for _ in range(4))
    weighted = emit.scratch(variant.taps * variant.lanes)
    with emit.shared_loop(batch * variant.channels) as item:
        sample, channel = item // variant.channels, item % variant.channels
        with emit.loop(0, height) as y, emit.loop(0, width, variant.lanes) as x:
            with emit.loop(0, variant.taps) as i:
                weighted[i * variant.lanes] = grad.at(sample, channel, y, x)[0] * vertical.at(sample, i, y, x)[0]
            # Rows innermost: a load that overlapped the store just before it would stall.
            with emit.loop(0, variant.taps) as j:
                across = horizontal.at(sample, j, y, x)[0]
                with emit.loop(0, variant.taps) as i:
                    target = windows.at(sample, channel, y + i, x + j)
                    target[0] = emit.fma(weighted[i * variant.lanes], across, target[0])
