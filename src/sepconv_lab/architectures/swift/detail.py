"""A frame that was made at a reduced size gets its fine detail back.

The detail is the difference between one warp of the full frames and the same warp of the reduced ones. Each cell is
warped along the motion that most of its candidates' weight agrees on, and where little does, the detail fades.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.model import Refined
from sepconv_lab.motion.alignment import Alignment
from sepconv_lab.motion.candidates import CANDIDATES
from sepconv_lab.motion.sampling import Sampler, to_sources
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.warp import resize


def with_detail(made: Tensor, refined: Refined, region: Alignment, frames: Tensor) -> Tensor:
    """[1, C, H, W], from the reduced frame and what it was made from, and the [2, C, H, W] full frames."""
    scale = frames.shape[3] // made.shape[3]
    offsets = [] if region.path_offsets is None else [region.path_offsets]
    weights = refined.logits.flatten(1, 2).softmax(1).view_as(refined.logits)
    sureness, motion = cellwise(_consensus, weights, region.velocities, *offsets).tensor_split([1], 1)

    def warped(motion: Tensor, sources: Tensor) -> Maps:
        velocity, path_offset = motion[:, :2, None], motion[:, 2:, None] if offsets else None
        found = Sampler(sources, velocity, region.elapsed, (0, 0), path_offset).sample()
        return found[:, :, : 1 + made.shape[1], 0].unbind(1)

    share, sureness = (
        refined.refinement.residuals.shares[:, 0],
        F.interpolate(sureness, scale_factor=2, mode="bilinear"),
    )
    coarse = cellwise(_mixed, *warped(motion, region.motion.sources), share, to_pixels=True)
    fine = warped(F.interpolate(motion * scale, scale_factor=scale), to_sources(frames[None]))
    enlarged = F.interpolate(torch.cat([made, coarse], 1), scale_factor=scale, mode="bilinear")
    on_cells = resize(torch.cat([share, sureness], 1), (frames.shape[2] // 2, frames.shape[3] // 2))
    return cellwise(_sharpened, *fine, enlarged, on_cells[:, :, None], to_pixels=True)


def _consensus(weights: Maps, velocity: Maps, path_offset: Maps = ()) -> list[Tensor]:
    """The weight that agrees with a cell's most supported motion, and then that motion."""
    weight = weights[0] + weights[1]

    def support(x: Tensor, y: Tensor) -> Tensor:
        across, down = velocity[0] - x, velocity[1] - y
        return (weight / (across * across + down * down + 1)).sum(1, keepdim=True)

    candidates = [[each[:, n : n + 1] for each in (weight, *velocity, *path_offset)] for n in range(CANDIDATES)]
    sums: list[Tensor] = []
    for own, *motion in candidates:
        vote = support(*motion[:2])
        vote = own * (vote * vote) * (vote * vote) * (vote * vote) + 1e-12
        votes = [vote, *(vote * each for each in motion)]
        sums = [total + each for total, each in zip(sums, votes, strict=True)] if sums else votes
    motion = [each / sums[0] for each in sums[1:]]
    return [(support(*motion[:2]) * 1.5).clamp_max(1), *motion]


def _mixed(first: Maps, last: Maps, share: Maps) -> list[Tensor]:
    """Of samples whose first channel is how far inside its frame each is."""
    weights = share[0] + 1e-3, 1.001 - share[0]
    inside, *colours = (a * weights[0] + b * weights[1] for a, b in zip(first, last, strict=True))
    return [each / (inside + 1e-9) for each in colours]


def _sharpened(first: Maps, last: Maps, enlarged: Maps, on_cells: Maps) -> list[Tensor]:
    channels, (share, sureness) = len(first) - 1, on_cells
    amount = sureness * (first[0] + last[0]).clamp_max(1)
    bands = zip(enlarged[:channels], enlarged[channels:], _mixed(first, last, [share]), strict=True)
    return [made + (fine - coarse) * amount for made, coarse, fine in bands]
