"""A GPU kernel of the published design, to compare with: one thread per output value, and all K*K products."""

import torch
import triton
import triton.language as tl

from sepconv_lab.ops.triton_common import launch


@triton.jit
def _kernel(
    image: tl.tensor, vertical: tl.tensor, horizontal: tl.tensor, out: tl.tensor,
    count: tl.tensor, channels: tl.tensor, height: tl.tensor, width: tl.tensor,
    TAPS: tl.constexpr, THREADS: tl.constexpr,
) -> None:  # fmt: skip
    thread = tl.program_id(0) * THREADS + tl.arange(0, THREADS)
    index = tl.minimum(thread, count - 1)
    x, y, plane = index % width, index // width % height, index // (width * height)
    own = (plane // channels * TAPS * height + y) * width + x
    corner = (plane * (height + TAPS - 1) + y) * (width + TAPS - 1) + x
    total = tl.zeros((THREADS,), tl.float32)
    for i in range(TAPS):
        for j in range(TAPS):
            pixel = tl.load(image + corner + i * (width + TAPS - 1) + j)
            total += (
                pixel * tl.load(vertical + own + i * height * width) * tl.load(horizontal + own + j * height * width)
            )
    tl.store(out + thread, total, thread < count)


def published_sepconv(image: torch.Tensor, vertical: torch.Tensor, horizontal: torch.Tensor) -> torch.Tensor:
    batch, taps, height, width = vertical.shape
    out = image.new_empty(batch, image.shape[1], height, width)
    launch(
        _kernel,
        triton.cdiv(out.numel(), 512),
        image,
        vertical,
        horizontal,
        out,
        out.numel(),
        *out.shape[1:],
        taps,
        512,
        num_warps=16,
    )
    return out
