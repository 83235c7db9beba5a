"""`synthesize` with small kernels that are given for cells of 2x2 pixels, as the motion prior's are.

Enlarging such kernels into memory costs more than applying them, so here they are enlarged as they are used.
Nothing here has a gradient.
"""

import functools
import operator

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.separable.cpu.variant import Variant
from sepconv_lab.ops.separable.window import SMALLEST_DIVISOR

# Four kernels must fill the widest vector, and one must stay in registers beside the sums of all channels.
_TAPS, _MOST_CHANNELS = range(5, 16, 2), 4


def suits(frame: Tensor, taps: Tensor) -> bool:
    fits = len(frame) > 0 and frame.shape[1] <= _MOST_CHANNELS and taps.shape[1] // 4 in _TAPS
    return fits and frame.dtype == taps.dtype == torch.float32 and not (frame.requires_grad or taps.requires_grad)


def synthesize(frames: list[Tensor], taps: Tensor, shares: Tensor, normalize: bool, kahan: bool) -> Tensor:
    """[B, C, H, W], from two such frames.

    Args:
        taps: [B, 4 * K, h, w], which are enlarged bilinearly: both vertical kernels, then both horizontal ones.
        shares: [B, 2, H, W], which multiply each frame's kernel.
    """
    count, channels, height, width = frames[0].shape
    variant = Variant(runtime.host_processor(), 4, taps.shape[1] // 4, channels, normalize=normalize, kahan=kahan)
    reach, spare = variant.taps // 2, -width % variant.lanes
    frames = [F.pad(each, (reach, reach + spare, 0, 0), mode="replicate").contiguous() for each in frames]
    shares = (F.pad(shares, (0, spare)) if spare else shares).contiguous()
    taps = taps.contiguous(memory_format=torch.channels_last)
    out = runtime.empty((count, channels, height, width + spare), torch.float32)
    runtime.run(cell_filter_kernel, variant, [count, height, width, *frames, taps, shares, out])
    return out[..., :width].contiguous()


def cell_filter_kernel(emit: Emitter, variant: Variant) -> None:
    count, height, width = (emit.argument() for _ in range(3))
    *frames, taps, shares, out = (TensorArgument(emit) for _ in range(5))
    lanes, size = variant.lanes, variant.taps
    kernels = emit.scratch(4 * size * lanes)  # For each tap, one vector of pixels.

    def enlarge(image: Value, y: Value, x: Value) -> None:
        rows = y // 2, emit.clamp(y // 2 + y % 2 * 2 - 1, 0, (height - 1) // 2)
        columns = [emit.clamp(x // 2 + n, 0, (width - 1) // 2) for n in range(-1, lanes // 2 + 1)]
        quarter = emit.constant(0.25)
        with emit.loop(0, 4 * size, lanes) as start:
            first = emit.min(start, 4 * size - lanes)  # The last vector overlaps the one before.
            near, far = ([taps.at(image, first, row, column)[0] for column in columns] for row in rows)
            cells = [emit.lerp(*pair, quarter) for pair in zip(near, far, strict=True)]
            pixels = [emit.lerp(cells[n // 2 + 1], cells[n // 2 + n % 2 * 2], quarter) for n in range(lanes)]
            for tap, vector in enumerate(emit.transpose(pixels)):
                kernels[(first + tap) * lanes] = vector

    def add_row(total: Variable, lost: Variable, line: Pointer, horizontal: list[Value], weight: Value) -> None:
        row = line[0] * horizontal[0]
        for column in range(1, size):
            row = emit.fma(line[column], horizontal[column], row)
        term, previous = row * weight - lost.value, total.value
        total.value = previous + term
        if variant.kahan:
            lost.value = (total.value - previous) - term

    with emit.shared_loop(count * height) as item, emit.loop(0, width, lanes) as x:
        image, y = item // height, item % height
        enlarge(image, y, x)
        totals, losses = ([Variable(emit.constant(0.0)) for _ in range(variant.channels)] for _ in range(2))
        kernel_sum = Variable(emit.constant(0.0))
        for index, frame in enumerate(frames):
            horizontal = [kernels[((2 + index) * size + tap) * lanes] for tap in range(size)]
            share, horizontal_sum = shares.at(image, index, y, x)[0], functools.reduce(operator.add, horizontal)
            with emit.loop(0, size) as tap:
                weight, row = kernels[(tap + index * size) * lanes] * share, y + tap - size // 2
                kernel_sum.add_product(weight, horizontal_sum)
                for channel, sums in enumerate(zip(totals, losses, strict=True)):
                    add_row(*sums, frame.at(image, channel, emit.clamp(row, 0, height - 1), x), horizontal, weight)
        divisor = emit.select(emit.abs(kernel_sum.value) < SMALLEST_DIVISOR, 1.0, kernel_sum.value)
        for channel, total in enumerate(totals):
            out.at(image, channel, y, x)[0] = total.value / divisor if variant.normalize else total.value
