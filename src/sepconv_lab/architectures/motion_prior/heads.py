"""The layers on either side of the U-Net, which reweight the flow candidates and predict the kernels."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.motion.alignment import FEATURES, REVISIONS, MotionFeatures, Warp, mix, revised
from sepconv_lab.motion.kernels import TAP_SCALE, KernelResiduals, centred
from sepconv_lab.nn.layers import HeadInit, PReLU, initialise
from sepconv_lab.ops.precision import full_precision


class Heads(nn.Module):
    """For a U-Net whose half-resolution level has `width` channels."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__()
        self.cues = nn.Conv2d(FEATURES, width, 1)
        self.activation = PReLU(may_overwrite=True)
        self.beliefs = nn.Conv2d(width, REVISIONS, 1)
        self.kernels = nn.Conv2d(width, 4 * taps, 1)

    @torch.no_grad()
    def initialise(self, heads: HeadInit) -> None:
        """With `heads="centre"`, the model starts close to `Flow`."""
        initialise(self, [], heads)
        for head in (self.beliefs, self.kernels):
            head.weight.mul_(0.02 if heads != "random" else 1)

    def hint(self, inputs: MotionFeatures) -> Tensor:
        return _from_planes(self.cues, inputs.features)

    def choose(self, hidden: Tensor, inputs: MotionFeatures, warp: Warp) -> tuple[Tensor, KernelResiduals]:
        """The two frames to filter, as [B, 2, C, H, W], and the residuals of their kernels."""
        hidden, dtype = self.activation(hidden), inputs.logits.dtype
        revisions, taps = _to_planes(self.beliefs, hidden).to(dtype), _to_taps(self.kernels, hidden, dtype)
        with full_precision(hidden.device):
            frames, shares = mix(revised(inputs.logits, inputs.features, revisions), warp)
        return frames, KernelResiduals(taps, shares)


# Three 1x1 convolutions. Each product is written in the layout that its next step reads, which saves a copy.


def _from_planes(layer: nn.Conv2d, planes: Tensor) -> Tensor:
    assert layer.bias is not None
    product = torch.baddbmm(layer.bias, planes.flatten(2).mT, layer.weight.flatten(1).T.expand(len(planes), -1, -1))
    return product.unflatten(1, planes.shape[2:]).permute(0, 3, 1, 2)


def _to_planes(layer: nn.Conv2d, hidden: Tensor) -> Tensor:
    assert layer.bias is not None
    weight = layer.weight.flatten(1).expand(len(hidden), -1, -1)
    return torch.baddbmm(layer.bias[:, None], weight, hidden.flatten(2)).unflatten(2, hidden.shape[2:])


def _to_taps(layer: nn.Conv2d, hidden: Tensor, dtype: torch.dtype) -> Tensor:
    """Four kernels, which change nothing where the layer gives zero."""
    taps = F.linear(hidden.flatten(2).mT, layer.weight.flatten(1), layer.bias).to(dtype)
    taps = taps.unflatten(1, hidden.shape[2:]).permute(0, 3, 1, 2)
    return torch.add(centred(layer.out_channels, taps)[:, None, None], taps, alpha=TAP_SCALE)


def pad_hint(hint: Tensor, margin: int, frame: Tensor) -> Tensor:
    """To half the size of a frame that was padded for the network, by `margin` at its top and left."""
    bottom, right = (
        size // 2 - margin // 2 - cells for size, cells in zip(frame.shape[2:], hint.shape[2:], strict=True)
    )
    return F.pad(hint, (margin // 2, right, margin // 2, bottom), mode="replicate") if bottom or right else hint
