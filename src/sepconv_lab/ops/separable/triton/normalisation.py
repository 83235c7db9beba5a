"""The sum of the kernels' weights, which grows by one frame at each launch."""

import triton
import triton.language as tl

from sepconv_lab.ops.separable import window
from sepconv_lab.ops.triton_common import as_mask

SMALLEST_DIVISOR = tl.constexpr(window.SMALLEST_DIVISOR)


@triton.jit
def add_kernel_sum(
    before: tl.tensor, after: tl.tensor, pixel: tl.tensor, own: tl.tensor, real: tl.tensor, adds: tl.tensor
) -> tl.tensor:
    """Returns the divisor. There are two buffers because the launches for a frame's other channels repeat this."""
    total = own + tl.load(before + pixel, real & as_mask(adds != 0), 0.0)
    tl.store(after + pixel, total, real)
    return tl.where(tl.abs(total) < SMALLEST_DIVISOR, 1.0, total)
