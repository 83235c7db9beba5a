"""The layers on either side of the U-Net, which weigh the guesses anew and predict the kernels."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.architectures.motion_prior.alignment import CUES, SCORES, Candidates, Evidence, mix
from sepconv_lab.architectures.motion_prior.grids import to_pixels
from sepconv_lab.architectures.motion_prior.guesses import GUESSES
from sepconv_lab.models.layers import HeadInit, PReLU, initialise, take_rows
from sepconv_lab.ops.precision import full_precision

# Outputs are scaled so that one learning rate suits them all: a tap that is off by 0.02 already shows.
_BELIEF_SCALE, _TAP_SCALE = 2.0, 0.1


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


class Heads(nn.Module):
    """For a U-Net whose half-resolution level has `width` channels."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__()
        self.taps = taps
        self.cues = nn.Conv2d(CUES, width, 1)
        self.activation = PReLU(may_overwrite=True)
        self.beliefs = nn.Conv2d(width, 2 * (GUESSES + SCORES), 1)
        self.kernels = nn.Conv2d(width, 4 * taps, 1)

    @torch.no_grad()
    def initialise(self, heads: HeadInit) -> None:
        """With `heads="centre"`, the model starts close to `Flow`."""
        initialise(self, [], heads)
        for head in (self.beliefs, self.kernels):
            head.weight.mul_(0.02 if heads == "centre" else 1)

    def hint(self, evidence: Evidence) -> Tensor:
        """A 1x1 convolution, written so that the many cues need no copy in the U-Net's layout."""
        batch, _, height, width = evidence.cues.shape
        weight = self.cues.weight.flatten(1).T.expand(batch, -1, -1)
        assert self.cues.bias is not None
        hint = torch.baddbmm(self.cues.bias, evidence.cues.flatten(2).mT, weight)
        return hint.unflatten(1, (height, width)).permute(0, 3, 1, 2)

    def choose(self, features: Tensor, evidence: Evidence, candidates: Candidates) -> tuple[Tensor, Repairs]:
        """The two frames to filter, as [B, 2, C, H, W], and their kernels to be."""
        cells, dtype = self.activation(features).flatten(2), evidence.belief.dtype
        assert self.beliefs.bias is not None and self.kernels.bias is not None
        # As in `hint`, each product is written in the layout that its next step reads.
        weight = self.beliefs.weight.flatten(1).expand(len(cells), -1, -1)
        outputs = torch.baddbmm(self.beliefs.bias[:, None], weight, cells).to(dtype).unflatten(2, features.shape[2:])
        direct, trust = outputs.split([2 * GUESSES, 2 * SCORES], 1)
        taps = F.linear(cells.mT, self.kernels.weight.flatten(1), self.kernels.bias).to(dtype)
        taps = taps.unflatten(1, features.shape[2:]).permute(0, 3, 1, 2)
        with full_precision(features.device):
            belief = evidence.belief.add(direct.unflatten(1, (2, GUESSES)), alpha=_BELIEF_SCALE)
            # How much each kind of evidence counts here. All guesses share it, so it is learnt eight times as fast.
            for score, weight in zip(evidence.scores(), trust.unflatten(1, (SCORES, 2, 1)).unbind(1), strict=True):
                belief = belief.addcmul_(score, weight)
            frames, shares = mix(belief, candidates)
        centre = torch.arange(4 * self.taps, device=taps.device) % self.taps == self.taps // 2
        return frames, Repairs(torch.add(centre[:, None, None].to(dtype), taps, alpha=_TAP_SCALE), shares)


def pad_hint(hint: Tensor, margin: int, frame: Tensor) -> Tensor:
    """To half the size of a frame that was padded for the network, by `margin` at its top and left."""
    bottom, right = (
        size // 2 - margin // 2 - cells for size, cells in zip(frame.shape[2:], hint.shape[2:], strict=True)
    )
    return F.pad(hint, (margin // 2, right, margin // 2, bottom), mode="replicate") if bottom or right else hint
