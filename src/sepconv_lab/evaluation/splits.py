"""Where a method wins: its errors by whether a pixel is occluded, and for the others by how far they move.

Motion is estimated from the true frame to each input, so it is the same for every method.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import Tensor

from sepconv_lab.evaluation.protocol import PSNR_CAP
from sepconv_lab.motion.estimators import patches
from sepconv_lab.motion.grids import smooth
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.warp import pixel_grid, warp

_EDGES = (0, 4, 8, 16, 32)  # Pixels between the inputs.
PARTS = (*(f"motion {low} to {high}" for low, high in pairwise(_EDGES)), f"motion over {_EDGES[-1]}", "occluded")


def part_of(motion: Tensor, is_occluded: Tensor) -> Tensor:
    """Each pixel's index in `PARTS`. An occluded pixel's motion cannot be estimated well."""
    return torch.bucketize(motion, motion.new_tensor(_EDGES[1:]), right=True).masked_fill(is_occluded, len(PARTS) - 1)


def estimate_parts(frames: Tensor, t: float = 0.5) -> Tensor:
    """[H, W], of the middle one of [3, 3, H, W] frames on a CPU."""
    inputs = frames[::2]
    truth = frames[1:2].expand(2, -1, -1, -1)
    with full_precision(frames.device):
        flows = patches(truth, inputs)
        back = patches(inputs, truth)
        elapsed = frames.new_tensor([-t, 1 - t]).view(2, 1, 1, 1)

        def errors(flows: Tensor) -> Tensor:
            return (warp(inputs, flows, "border") - truth).abs().mean(1)

        # At least one input shows the pixel, and its motion then says where the other should.
        own = errors(flows)
        velocity = torch.where(own[0] < own[1], flows[0] / -t, flows[1] / (1 - t))
        seen, unseen = errors(velocity * elapsed).aminmax(dim=0)
        misses = ((flows + warp(back, flows, "border")).norm(dim=1) > 0.5).any(0)
        places = pixel_grid(flows) + velocity * elapsed + 0.5
        leaves = ((places < 0) | (places > frames.new_tensor(frames.shape[:1:-1]).view(2, 1, 1))).flatten(0, 1).any(0)
        is_hidden = (unseen > 2 * seen + 0.01) & (smooth(misses.float()[None], 1, 2)[0] > 0.05)
        return part_of(velocity.norm(dim=0), is_hidden | leaves)


def squared_errors(predicted: Tensor, truth: Tensor, parts: Tensor) -> Tensor:
    """[2, parts]: their sum, and the number of pixels. Frames are [1, 3, H, W] in whole levels."""
    errors = (predicted - truth).square().mean(1).flatten().cpu().double()
    sums = parts.flatten().bincount(errors, len(PARTS))
    counts = parts.flatten().bincount(minlength=len(PARTS))
    return torch.stack([sums, counts.double()])


def pooled(samples: Iterable[Tensor]) -> dict[str, dict[str, float]]:
    """Over all of a benchmark's pixels, since one image may have only a few of a kind."""
    errors, counts = torch.stack(list(samples)).sum(0).tolist()
    found = {}
    for name, error, count in zip(PARTS, errors, counts, strict=True):
        if count:
            psnr = 10 * math.log10(255**2 * count / (error or 1e-30))
            found[name] = {"psnr": min(psnr, PSNR_CAP), "share": count / sum(counts)}
    return found
