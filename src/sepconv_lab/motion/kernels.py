"""Small kernels that are predicted on cells of 2x2 pixels, as residuals on a kernel that changes nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.motion.grids import to_pixels
from sepconv_lab.nn.fast_cpu import is_eager_cpu
from sepconv_lab.nn.windows import take
from sepconv_lab.ops.separable.backends import choose_backend

TAP_SCALE = 0.1  # A tap that is off by 0.02 already shows.


class KernelResiduals(NamedTuple):
    """What the kernels are made from."""

    taps: Tensor  # [B, 4 kernels * K, h, w], on cells of 2x2 pixels.
    shares: Tensor  # [B, 2 frames, 1, H, W], adding up to 1.

    def kernels(self, rows: slice) -> list[Tensor]:
        """Returns these rows of the four [B, K, H, W]."""
        width = self.shares.shape[4]
        first, second, *horizontals = to_pixels(self.taps, rows, width).chunk(4, 1)
        shares = [take(share, (rows, slice(0, width))) for share in self.shares.unbind(1)]
        return [first * shares[0], second * shares[1], *horizontals]

    def filter_on_cpu(self, frames: Sequence[Tensor], normalize: bool, kahan: bool, backend: str) -> Tensor | None:
        """The filtered frame, if the CPU's kernel can make it with no enlarged taps in memory."""
        if not is_eager_cpu(frames[0]) or choose_backend(backend, "cpu", frames[0].dtype) != "cpu":
            return None
        from sepconv_lab.motion.cpu import cell_filter  # Late, since it brings LLVM.

        if self.shares.requires_grad or not cell_filter.suits(frames[0], self.taps):
            return None
        return cell_filter.synthesize(list(frames), self.taps, self.shares[:, :, 0], normalize, kahan)


def centred(taps: int, like: Tensor) -> Tensor:
    """Four kernels in a row that change nothing."""
    return (torch.arange(taps, device=like.device) % (taps // 4) == taps // 8).to(like.dtype)
