"""A frame that was made at a reduced size gets its fine detail back.

The detail is the difference between one warp of the full frames and the same warp of the reduced ones. Each cell is warped
along the motion that most of its candidates' weight agrees on, and where little does, the detail fades.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.model import Plan
from sepconv_lab.architectures.crisp.scene import Scene, overlay_layer, size_of
from sepconv_lab.motion.alignment import Alignment
from sepconv_lab.motion.candidates import CANDIDATES
from sepconv_lab.motion.sampling import Sampler, to_sources
from sepconv_lab.ops.cellwise import Maps, cellwise

_FAINTEST_OVERLAY = 0.08  # Summed over the colours.


def with_detail(made: Tensor, plan: Plan, region: Alignment, frames: Tensor) -> Tensor:
    """[1, C, H, W], from the reduced frame and the plan that made it, and the [2, C, H, W] full frames."""
    scene, scale = region.motion, frames.shape[3] // made.shape[3]
    assert isinstance(scene, Scene)
    (residuals, faint, still), sources = plan.refinement, to_sources(frames[None])
    offsets = [] if region.path_offsets is None else [region.path_offsets]
    weights = plan.logits.flatten(1, 2).softmax(1).view_as(plan.logits)
    sureness, motion = cellwise(_consensus, weights, region.velocities, *offsets).tensor_split([1], 1)

    def warped(sources: Tensor, motion: Tensor) -> Tensor:
        velocity, *offset = motion[:, :, None].split(2, 1)
        return Sampler(sources, velocity, region.elapsed, (0, 0), *offset).sample()[:, :, : 1 + scene.channels, 0]

    def enlarged(maps: Tensor) -> Tensor:
        return F.interpolate(maps, scale_factor=scale, mode="bilinear")

    share = residuals.shares[:, 0]
    coarse = cellwise(_mixed, *warped(scene.sources, motion).unbind(1), share, to_pixels=True)
    fine = warped(sources, F.interpolate(motion * scale, scale_factor=scale)).unbind(1)
    sureness = F.interpolate(sureness, scale_factor=2, mode="bilinear")
    maps = enlarged(torch.cat([made, coarse, share, sureness], 1))
    full = cellwise(_sharpened, *fine, maps, to_pixels=True)

    # Text and lines that stand still are finer than the reduced frames, so they are found again in the full ones.
    overlay = cellwise(_overlay, plan.inputs.layer, faint, still, to_pixels=True)
    if not len(rows := (overlay[0, 0].sum(1) > 4).nonzero().cpu()):
        return full
    first, last = max(int(rows[0]) // 2 - 2, 0), int(rows[-1]) // 2 + 3
    small, large = (slice(2 * each * first, 2 * each * last) for each in (1, scale))
    backdrop = F.interpolate(scene.backdrop[:, :, first:last] * scale, scale_factor=scale)
    pair = frames[:1, :, large], frames[1:, :, large]
    layer = overlay_layer(sources, pair, backdrop, large.start)[:, 1:]
    overlay = F.max_pool2d(overlay[:, :, small], 3, 1, 1)
    maps = enlarged(torch.cat([plan.inputs.layer[:, :, small], faint[:, :, small], still[:, :, small], overlay], 1))
    given = full[:, :, large], layer, *pair, torch.lerp(*pair, region.t.view(-1, 1, 1, 1)), maps
    full[:, :, large] = cellwise(_with_overlay, *given, to_pixels=True)
    return full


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


def _sharpened(first: Maps, last: Maps, maps: Maps) -> list[Tensor]:
    channels, (*_, share, sureness) = len(first) - 1, maps
    sureness = sureness * (first[0] + last[0]).clamp_max(1)
    bands = zip(maps[:channels], maps[channels:-2], _mixed(first, last, [share]), strict=True)
    return [made + (fine - coarse) * sureness for made, coarse, fine in bands]


def _overlay(layer: Maps, faint: Maps, still: Maps) -> list[Tensor]:
    """1 where the networks have kept something that the backdrop lacks."""
    kept = size_of(layer) * faint[0].maximum(still[0]) * (1 / _FAINTEST_OVERLAY)
    return [(2 * kept - 1).clamp_min(0).clamp_max(1)]


def _with_overlay(full: Maps, layer: Maps, first: Maps, last: Maps, blend: Maps, maps: Maps) -> list[Tensor]:
    *coarse_layer, faint, still, overlay = maps
    change = size_of([b - a for a, b in zip(first[:3], last[:3], strict=True)])
    is_unchanged = (1.5 - change * 25).clamp_min(0).clamp_max(1)
    still = overlay * is_unchanged.maximum(2 * still - 1)
    full = [each + (fine - coarse) * faint * overlay for each, fine, coarse in zip(full, layer, coarse_layer, strict=True)]
    return [each + (kept - each) * still for each, kept in zip(full, blend, strict=True)]
