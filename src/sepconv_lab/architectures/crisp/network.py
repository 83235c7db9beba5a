"""The two networks, both on cells of 2x2 pixels."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepconv_lab.architectures.crisp.scene import CELL_FEATURES, NetworkInputs, grey, log_of_size, size_of
from sepconv_lab.motion.alignment import FEATURES, REVISIONS, squash
from sepconv_lab.motion.kernels import TAP_SCALE, KernelResiduals, centred
from sepconv_lab.nn.layers import Block, Conv, PReLU
from sepconv_lab.nn.upsampling import upsample
from sepconv_lab.nn.windows import cut_to
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.pointwise import from_features, from_planes

_PIXEL_FEATURES, _CHOICES, _TRUSTS = 12, 3, 6
_AGAINST_STILL = 4.0  # The log of the odds, before any evidence.


def _block(width: int, depth: int) -> Block:
    return Block(*(layer for _ in range(depth) for layer in (PReLU(), Conv(width, width))))


def _matrix(layer: nn.Conv2d) -> tuple[Tensor, Tensor]:
    assert layer.bias is not None
    return layer.weight.flatten(1), layer.bias


class CandidateNetwork(nn.Module):
    """A U-Net of three levels, from the evidence for each candidate to how its weight should change."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = width, 3 * width // 2, 2 * width
        steps = list(itertools.pairwise(widths))
        self.cues = nn.Conv2d(FEATURES + CELL_FEATURES, width, 1)
        self.encoder = nn.ModuleList(_block(coarse, 2) for _, coarse in steps)
        self.down = nn.ModuleList(Conv(fine, coarse, stride=2) for fine, coarse in steps)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in steps)
        self.decoder = nn.ModuleList(_block(fine, 1) for fine, _ in steps)
        self.activation, self.revisions = PReLU(), nn.Conv2d(width, REVISIONS, 1)

    def forward(self, inputs: NetworkInputs) -> tuple[Tensor, Tensor]:
        """Its hidden features, and the revisions of the logits."""
        x, skips = from_planes([inputs.features, inputs.cell_features], *_matrix(self.cues)), []
        for down, block in zip(self.down, self.encoder, strict=True):
            skips.append(x)
            x = down(x)
            x = block(x).add_(x)
        for up, block, skip in zip(self.up[::-1], self.decoder[::-1], skips[::-1], strict=True):
            x = cut_to(upsample(up(x)), *skip.shape[2:]).add_(skip)
            x = block(x).add_(x)
        return x, from_features(x, self.activation.weight, *_matrix(self.revisions), as_planes=True)


class Refinement(NamedTuple):
    residuals: KernelResiduals
    faint: Tensor  # [B, 1, H, W]: how much of `Scene.layer` to add to the filtered frames.
    still: Tensor  # [B, 1, H, W]: how far to go from that to the plain blend.


class RefinementNetwork(nn.Module):
    """From the two aligned frames, pixel by pixel."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__()
        self.cues = nn.Conv2d(4 * _PIXEL_FEATURES, width, 1, bias=False)
        self.block, self.activation = _block(width, 2), PReLU()
        self.kernels, self.choices = nn.Conv2d(width, 4 * taps, 1), nn.Conv2d(width, 5 * _CHOICES + _TRUSTS, 1)

    def forward(self, hidden: Tensor, inputs: NetworkInputs, frames: Tensor, shares: Tensor) -> Refinement:
        first, last = (each[:, :3] for each in frames.detach().unbind(1))
        given = inputs.stillness.flatten(1, 2), first, last, inputs.blend[:, :3], shares.detach()[:, 0]
        features = cellwise(_pixel_features, *given).unflatten(1, (_PIXEL_FEATURES, 4))
        log_of_size(features[:, 6:8])
        x = from_planes([features.flatten(1, 2)], self.cues.weight.flatten(1), hidden)
        x, slope = self.block(x).add_(x), self.activation.weight
        outputs = from_features(x, slope, *_matrix(self.choices), as_planes=True).to(features.dtype)
        weight, bias = _matrix(self.kernels)
        taps = from_features(x, slope, weight * TAP_SCALE, bias * TAP_SCALE + centred(len(bias), bias), as_planes=False)
        own, shared = outputs.split([4 * _CHOICES, _CHOICES + _TRUSTS], 1)
        choices = cellwise(
            _choices, own.unflatten(1, (_CHOICES, 4)), shared[:, :, None], features[:, :8], to_pixels=True
        )
        lean, faint, still = choices.split(1, 1)
        share = (lean + shares[:, 0].logit(1e-6)).sigmoid()
        return Refinement(
            KernelResiduals(taps.to(features.dtype), torch.stack([share, 1 - share], 1)), faint, still.sigmoid()
        )


def _pixel_features(stillness: Maps, first: Maps, last: Maps, blend: Maps, share: Maps) -> list[Tensor]:
    difference = [a - b for a, b in zip(first, last, strict=True)]
    mixed = [start + step * share[0] for start, step in zip(last, difference, strict=True)]
    gap = [a - b for a, b in zip(blend, mixed, strict=True)]
    brightness = grey(mixed)
    return [
        *stillness,
        size_of(gap),
        size_of(difference),
        squash(grey(gap), 0.1),
        squash(grey(difference), 0.05),
        4 * share[0] - 2,
        squash(brightness - brightness.sum(1, keepdim=True) * 0.25, 0.03),
    ]


def _choices(own: Maps, shared: Maps, features: Maps) -> list[Tensor]:
    """The network says how much a feature counts in a cell, and each pixel's own feature does the rest."""
    (lean, faint, still), trust = (a + b for a, b in zip(own, shared, strict=False)), shared[_CHOICES:]
    change, layer, change0, layer0, change1, layer1, gap, mismatch = features
    lean = lean + (change0 - change1) * trust[0] + (layer0.abs() - layer1.abs()) * trust[1]
    still = still + change * trust[2] + gap * trust[3] + layer.abs() * trust[4] + mismatch * trust[5]
    return [2 * lean, 0.5 * faint, 2 * still - _AGAINST_STILL]
