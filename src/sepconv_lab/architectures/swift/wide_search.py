"""An exhaustive search for a few small patches, each over a wide area. A vector runs along the displacements."""

import functools
import operator

import torch
from torch import Tensor

from sepconv_lab.motion.cpu.patch_search import SearchVariant
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, TensorArgument, Variable


def gains(patches: Tensor, areas: Tensor) -> Tensor:
    """How much of a patch's error each place in its area would remove, [N, H - h + 1, W - w + 1].

    Both are [N, 4, ., .]: colours, and then an error. A pixel gains the smaller of its two errors, less the difference
    of its colours, and never less than nothing: so the background around an object does not count against it.
    """
    variant = SearchVariant(runtime.host_processor(), 4)
    rows, columns = (area - patch + 1 for area, patch in zip(areas.shape[2:], patches.shape[2:], strict=True))
    assert columns >= variant.lanes and patches.shape[:2] == areas.shape[:2] == (len(areas), 4)
    out = torch.empty(len(areas), 1, rows, columns, device="cpu")
    runtime.run(gains_kernel, variant, [len(out), rows, columns, *patches.shape[2:], patches, areas.contiguous(), out])
    return out[:, 0]


def gains_kernel(emit: Emitter, variant: SearchVariant) -> None:
    count, rows, columns, height, width = (emit.argument() for _ in range(5))
    patches, areas, out = (TensorArgument(emit) for _ in range(3))
    with emit.shared_loop(count * rows) as item, emit.loop(0, columns, variant.lanes) as start:
        index, top, left = item // rows, item % rows, emit.min(start, columns - variant.lanes)
        total = Variable(emit.constant(0.0))
        with emit.loop(0, height) as y, emit.loop(0, width) as x:
            *own, own_error = (patches.at(index, channel, y, x).broadcast() for channel in range(4))
            *found, error = ((areas.at(index, channel, top + y, 0) + (left + x))[0] for channel in range(4))
            difference = functools.reduce(operator.add, (emit.abs(a - b) for a, b in zip(own, found, strict=True)))
            gain = emit.select(own_error < error, own_error, error) - difference
            total.value += emit.select(gain < 0.0, 0.0, gain)
        (out.at(index, 0, top, 0) + left)[0] = total.value
