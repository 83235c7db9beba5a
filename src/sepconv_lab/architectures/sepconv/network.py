"""The improved network of SepConv++ (section 3.3).

Residual blocks on the skip connections, PReLU, strided convolutions, and a Kahan sum in the operator.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from sepconv_lab.nn import upsampling
from sepconv_lab.nn.heads import Enlarge, HeadShape
from sepconv_lab.nn.layers import Block, Conv, PReLU, run_layers
from sepconv_lab.nn.windows import cut_to
from sepconv_lab.ops.precision import full_precision


def _block(inputs: int, outputs: int, stride: int = 1) -> Block:
    return Block(PReLU(), Conv(inputs, outputs, stride), PReLU(may_overwrite=True), Conv(outputs, outputs))


def _up_block(inputs: int, outputs: int) -> Block:
    return Block(
        PReLU(may_overwrite=True),
        upsampling.Up(),
        Conv(inputs, outputs),
        PReLU(may_overwrite=True),
        Conv(outputs, outputs),
    )


class ImprovedNetwork(nn.Module):
    size_multiple = 2
    kahan = True
    head_shape = HeadShape(align_corners=False, reach=2, reach_after_enlarging=2)

    def __init__(self, widths: list[int], taps: int, heads: int = 4) -> None:
        super().__init__()
        self.stem = Conv(3, widths[0] // 2)
        self.encoder = nn.ModuleList(_block(fine, coarse, stride=2) for fine, coarse in pairwise(widths))
        self.encoder[0][0].may_overwrite = True  # type: ignore[index]  # No skip reads the stem's output.
        self.residuals = nn.ModuleList(_block(width, width) for width in widths[1:])
        self.decoder = nn.ModuleList(_up_block(coarse, fine) for coarse, fine in pairwise(reversed(widths[1:])))
        self.heads = nn.ModuleList(Block(Conv(widths[1], widths[1]), PReLU(may_overwrite=True)) for _ in range(heads))
        self.head_outputs = nn.ModuleList(Conv(widths[1], taps) for _ in range(heads))

    def features(self, frame0: Tensor, frame1: Tensor, hint: Tensor | None = None) -> Tensor:
        """The U-Net, which ends at half resolution. `hint` is added where it first reaches that."""
        # Motion shows as small differences between the frames, which half precision would round away.
        with full_precision(frame0.device):
            x = self.encoder[0](self._stem(frame0, frame1))
        if hint is not None:
            x = x.add_(hint)

        skips = []
        for level, residual in enumerate(self.residuals):
            if level > 0:
                x = self.encoder[level](x)
            skips.append(residual(x).add_(x))

        x = skips.pop()
        for block in self.decoder:
            skip = skips.pop()
            # A size that was odd on the way down comes back one too large.
            x = cut_to(block(x), *skip.shape[2:]) + skip
        return x

    def _stem(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """One convolution of each frame, stacked. Block-diagonal weights do both at once, with no stacking copy."""
        weight = self.stem.weight
        assert self.stem.bias is not None
        zeros = torch.zeros_like(weight)
        for_both = torch.cat([torch.cat([weight, zeros], 1), torch.cat([zeros, weight], 1)])
        frames = torch.cat([frame0, frame1], 1).contiguous(memory_format=torch.channels_last)
        return nn.functional.conv2d(frames, for_both, self.stem.bias.repeat(2), padding=1)

    def kernels(self, features: Tensor, upsample: Enlarge = upsampling.upsample) -> list[Tensor]:
        """The four heads, which share one upsampling."""
        shared = upsample(features)
        kernels = []
        for head, output in zip(self.heads, self.head_outputs, strict=True):
            kernels.append(run_layers([*head.children(), output], shared))
        return kernels
