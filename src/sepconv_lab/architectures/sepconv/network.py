"""The improved network of SepConv++ (section 3.3).

Residual blocks on the skip connections, PReLU, strided convolutions, and a Kahan sum in the operator.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from sepconv_lab.nn.layers import Block, Conv, PReLU, Up, cut_to, run_layers, upsample
from sepconv_lab.nn.strips import Window, scaled_window, take, widened
from sepconv_lab.ops.precision import full_precision


def _block(inputs: int, outputs: int, stride: int = 1) -> Block:
    return Block(PReLU(), Conv(inputs, outputs, stride), PReLU(may_overwrite=True), Conv(outputs, outputs))


def _up_block(inputs: int, outputs: int) -> Block:
    return Block(PReLU(), Up(), Conv(inputs, outputs), PReLU(may_overwrite=True), Conv(outputs, outputs))


class ImprovedNetwork(nn.Module):
    size_multiple = 2
    kahan = True

    def __init__(self, widths: list[int], taps: int, heads: int = 4) -> None:
        super().__init__()
        self.stem = Conv(3, widths[0] // 2)
        self.encoder = nn.ModuleList(_block(*pair, stride=2) for pair in pairwise(widths))
        self.encoder[0][0].may_overwrite = True  # type: ignore[index]  # No skip reads the stem's output.
        self.residuals = nn.ModuleList(_block(each, each) for each in widths[1:])
        self.decoder = nn.ModuleList(_up_block(*pair) for pair in pairwise(widths[:0:-1]))
        self.heads = nn.ModuleList(Block(Conv(widths[1], widths[1]), PReLU(may_overwrite=True)) for _ in range(heads))
        self.head_outputs = nn.ModuleList(Conv(widths[1], taps) for _ in range(heads))

    def features(self, frame0: Tensor, frame1: Tensor, hint: Tensor | None = None) -> Tensor:
        """The U-Net, which ends at half resolution. `hint` is added where it first reaches that."""
        # Motion shows as small differences between the frames, which half precision would round away.
        with full_precision(frame0.device):
            x = self.encoder[0](self._stem(frame0, frame1))
        x = x if hint is None else x.add_(hint)
        skips = []
        for level, (block, residual) in enumerate(zip(self.encoder, self.residuals, strict=True)):
            x = block(x) if level else x
            skips.append(residual(x).add_(x))
        x = skips.pop()
        for block in self.decoder:
            skip = skips.pop()
            # A size that was odd on the way down comes back one too large.
            x = cut_to(block(x), *skip.shape[2:]) + skip
        return x

    def _stem(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """One convolution of each frame, stacked. Block-diagonal weights do both at once, with no stacking copy."""
        weight, bias = self.stem.weight, self.stem.bias
        assert bias is not None
        zeros = torch.zeros_like(weight)
        both = torch.cat([torch.cat([weight, zeros], 1), torch.cat([zeros, weight], 1)])
        frames = torch.cat([frame0, frame1], 1).contiguous(memory_format=torch.channels_last)
        return nn.functional.conv2d(frames, both, bias.repeat(2), padding=1)

    def kernels(self, features: Tensor, window: Window | None = None) -> list[Tensor]:
        """Vertical kernels of both frames, then horizontal ones. A window saves computing the rest of the frame."""
        heads = [[*head.children(), output] for head, output in zip(self.heads, self.head_outputs, strict=True)]
        if window is None:
            shared = upsample(features)
            return [run_layers(head, shared) for head in heads]
        height, width = features.shape[2:]
        source = widened(scaled_window(window, 0.5), 2, height, width)
        needed = widened(window, 2, 2 * height, 2 * width)  # For two convolutions.
        shared = take(upsample(take(features, source)), needed, scaled_window(source, 2))
        return [take(run_layers(head, shared), window, needed) for head in heads]
