"""The layers on either side of the U-Net, which weigh the guesses anew and predict the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.architectures.motion_prior.alignment import CUES, REVISIONS, Candidates, Evidence, mix, revised
from sepconv_lab.architectures.motion_prior.grids import to_pixels
from sepconv_lab.models.kernel_architecture import KernelArchitecture
from sepconv_lab.models.layers import HeadInit, PReLU, initialise, is_eager_cpu, take_rows
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.separable.backends import choose_backend

TAP_SCALE = 0.1  # A tap that is off by 0.02 already shows.


class Repairs(NamedTuple):
    """What the kernels are made from."""

    taps: Tensor  # [B, 4 kernels * K, h, w], on cells of 2x2 pixels.
    shares: Tensor  # [B, 2 frames, 1, H, W], adding up to 1.

    @property
    def requires_grad(self) -> bool:
        return self.taps.requires_grad

    def kernels(self, rows: slice, width: int) -> list[Tensor]:
        first, second, *horizontals = to_pixels(self.taps, rows, width).chunk(4, 1)
        shares = [take_rows(each, rows.start, rows.stop - rows.start) for each in self.shares.unbind(1)]
        return [first * shares[0], second * shares[1], *horizontals]

    def applied_at_once(self, model: KernelArchitecture, frames: Sequence[Tensor]) -> Tensor | None:
        """The filtered frame, if the CPU's kernel can make it with no enlarged taps in memory."""
        if not is_eager_cpu(frames[0]) or choose_backend(model.backend, "cpu", frames[0].dtype) != "cpu":
            return None
        from sepconv_lab.architectures.motion_prior.cpu import cell_filter

        if not cell_filter.suits(frames[0], self.taps):
            return None
        options = model.normalises_kernels, model.kahan
        return cell_filter.synthesize(list(frames), self.taps, self.shares[:, :, 0], *options)


class Heads(nn.Module):
    """For a U-Net whose half-resolution level has `width` channels."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__()
        self.cues = nn.Conv2d(CUES, width, 1)
        self.activation = PReLU(may_overwrite=True)
        self.beliefs = nn.Conv2d(width, REVISIONS, 1)
        self.kernels = nn.Conv2d(width, 4 * taps, 1)

    @torch.no_grad()
    def initialise(self, heads: HeadInit) -> None:
        """With `heads="centre"`, the model starts close to `Flow`."""
        initialise(self, [], heads)
        for head in (self.beliefs, self.kernels):
            head.weight.mul_(0.02 if heads == "centre" else 1)

    def hint(self, evidence: Evidence) -> Tensor:
        return _from_planes(self.cues, evidence.cues)

    def choose(self, features: Tensor, evidence: Evidence, candidates: Candidates) -> tuple[Tensor, Repairs]:
        """The two frames to filter, as [B, 2, C, H, W], and their kernels to be."""
        features, dtype = self.activation(features), evidence.belief.dtype
        revisions, taps = _to_planes(self.beliefs, features).to(dtype), _to_taps(self.kernels, features, dtype)
        with full_precision(features.device):
            frames, shares = mix(revised(evidence.belief, evidence.cues, revisions), candidates)
        return frames, Repairs(taps, shares)


# Three 1x1 convolutions. Each product is written in the layout that its next step reads, which saves a copy.


def _from_planes(layer: nn.Conv2d, planes: Tensor) -> Tensor:
    assert layer.bias is not None
    product = torch.baddbmm(layer.bias, planes.flatten(2).mT, layer.weight.flatten(1).T.expand(len(planes), -1, -1))
    return product.unflatten(1, planes.shape[2:]).permute(0, 3, 1, 2)


def _to_planes(layer: nn.Conv2d, features: Tensor) -> Tensor:
    assert layer.bias is not None
    weight = layer.weight.flatten(1).expand(len(features), -1, -1)
    return torch.baddbmm(layer.bias[:, None], weight, features.flatten(2)).unflatten(2, features.shape[2:])


def _to_taps(layer: nn.Conv2d, features: Tensor, dtype: torch.dtype) -> Tensor:
    """Four kernels, which change nothing where the layer gives zero."""
    taps = F.linear(features.flatten(2).mT, layer.weight.flatten(1), layer.bias).to(dtype)
    taps = taps.unflatten(1, features.shape[2:]).permute(0, 3, 1, 2)
    return torch.add(centred(layer.out_channels, taps)[:, None, None], taps, alpha=TAP_SCALE)


def centred(taps: int, like: Tensor) -> Tensor:
    """Four kernels in a row that change nothing."""
    return (torch.arange(taps, device=like.device) % (taps // 4) == taps // 8).to(like.dtype)


def pad_hint(hint: Tensor, margin: int, frame: Tensor) -> Tensor:
    """To half the size of a frame that was padded for the network, by `margin` at its top and left."""
    bottom, right = (
        size // 2 - margin // 2 - cells for size, cells in zip(frame.shape[2:], hint.shape[2:], strict=True)
    )
    return F.pad(hint, (margin // 2, right, margin // 2, bottom), mode="replicate") if bottom or right else hint
