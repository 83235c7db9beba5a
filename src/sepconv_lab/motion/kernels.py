"""Small kernels that are predicted on cells of 2x2 pixels, as residuals on a kernel that changes nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.motion.grids import to_pixels
from sepconv_lab.nn.kernel_architecture import KernelArchitecture
from sepconv_lab.nn.layers import is_eager_cpu, take_rows
from sepconv_lab.ops.separable.backends import choose_backend

TAP_SCALE = 0.1  # A tap that is off by 0.02 already shows.


class KernelResiduals(NamedTuple):
    """What the kernels are made from."""

    taps: Tensor  # [B, 4 kernels * K, h, w], on cells of 2x2 pixels.
    shares: Tensor  # [B, 2 frames, 1, H, W], adding up to 1.

    def kernels(self, rows: slice, width: int) -> list[Tensor]:
        first, second, *horizontals = to_pixels(self.taps, rows, width).chunk(4, 1)
        shares = [take_rows(each, rows.start, rows.stop - rows.start) for each in self.shares.unbind(1)]
        return [first * shares[0], second * shares[1], *horizontals]

    def apply_fused(self, model: KernelArchitecture, frames: Sequence[Tensor]) -> Tensor | None:
        """The filtered frame, if the CPU's kernel can make it with no enlarged taps in memory."""
        if not is_eager_cpu(frames[0]) or choose_backend(model.backend, "cpu", frames[0].dtype) != "cpu":
            return None
        from sepconv_lab.motion.cpu import cell_filter

        if not cell_filter.suits(frames[0], self.taps):
            return None
        options = model.normalises_kernels, model.kahan
        return cell_filter.synthesize(list(frames), self.taps, self.shares[:, :, 0], *options)


def centred(taps: int, like: Tensor) -> Tensor:
    """Four kernels in a row that change nothing."""
    return (torch.arange(taps, device=like.device) % (taps // 4) == taps // 8).to(like.dtype)
