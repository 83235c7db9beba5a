"""From the motion between two frames to eight candidates at the velocity of each cell at a time between them.

One estimate is wrong at every moving edge, where it smears one side's motion over the other. There, a
neighbour's motion, a smoothed one or no motion at all is often right.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.motion.grids import look_up, reached, replicate, smooth, to_cells
from sepconv_lab.motion.sampling import to_sources
from sepconv_lab.utils.errors import InputError

_NEIGHBOURS = ((4, 1), (-3, 3), (-2, -6), (2, 9))  # (x, y) in cells.
# The log of each candidate's weight before any evidence: the two estimates, neighbours', smoothed, and still.
PRIOR_LOGITS = tuple(map(math.log, (1, 1, 0.5, 0.5, 0.45, 0.35, 0.4, 0.1)))
CANDIDATES = len(PRIOR_LOGITS)
_NOISE = 0.004  # One 8-bit level: frames that differ by less agree.


def log_of_mismatch(mismatch: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.add(mismatch, _NOISE, out=out).log_().add_(4)


class Motion:
    """All that can be worked out about two [B, C, H, W] frames before the time is known."""

    merging = 0.0  # See `Sampler`.
    in_front: Tensor | None = None  # [B, 2 frames, h, w] in 0..1: cells that win over others that land with them.

    @torch.no_grad()
    def __init__(self, frame0: Tensor, frame1: Tensor, estimator: Estimator | Tensor) -> None:
        """`estimator` may be what `bidirectional_flow` has made of it already."""
        frames = torch.stack([frame0, frame1], 1).float()
        self.size = frames.shape[3], frames.shape[4]
        self.channels, self.sources = frames.shape[2], to_sources(frames)
        colours = frames[:, :, :3]
        self.flows = estimator if isinstance(estimator, Tensor) else bidirectional_flow(estimator, frame0, frame1)
        found = (
            look_up(colours.flatten(0, 1), self.flows.flip(1).flatten(0, 1), self.size).unflatten(0, (-1, 2)).flip(1)
        )
        self.mismatch = found.sub_(to_cells(colours)).abs_().mean(2)  # High for what the other frame hides.
        self.velocities, hidden = self.flows.clone(), log_of_mismatch(self.mismatch)
        self.velocities[:, 1].neg_()  # Both forwards in time.
        self.probes = torch.stack([*self.velocities.unbind(2), hidden, hidden], 4)  # Padded to a whole vector.

    @torch.no_grad()
    def candidates(self, t: Tensor) -> "FlowCandidates":
        """At times [B]."""
        estimates, density = self.carry(self.flows, self.flows * torch.stack([t, 1 - t], 1)[..., None, None, None])
        estimates[:, 1] *= -1
        return FlowCandidates(spread(estimates, smooth(estimates.mean(1), 1, 2, 4, 6)), density)

    def carry(self, maps: Tensor, travel: Tensor) -> tuple[Tensor, Tensor]:
        """Move [B, 2 frames, C, h, w] maps. Of two cells that land together, the one that both frames show wins."""
        channels, height, width = maps.shape[2:]
        x, y = reached(travel).div_(2).floor_().unbind(2)
        # Whatever leaves the frame lands on a rim that is cut off again.
        places = ((y.clamp(-1, height).long() + 1) * (width + 2) + x.clamp(-1, width).long() + 1).flatten(2)[:, :, None]
        weight = self.mismatch.mul(-60).clamp_min_(-8)
        weight = (weight if self.in_front is None else weight.add_(self.in_front, alpha=6)).exp_()[:, :, None]
        carried = torch.cat([maps * weight, weight, torch.ones_like(weight)], 2).flatten(3)
        sums = carried.new_zeros(*carried.shape[:3], (height + 2) * (width + 2))
        sums.scatter_add_(3, places.expand_as(carried), carried)
        sums = sums.unflatten(3, (height + 2, width + 2))[..., 1:-1, 1:-1]
        sums = torch.lerp(sums, smooth(sums, 1), 0.3)
        # Where nothing lands, look back along the flow that is there.
        behind = look_up(maps.flatten(0, 1), travel.neg().flatten(0, 1), (2 * height, 2 * width)).view_as(maps)
        moved = behind.mul_(1e-5).add_(sums[:, :, :channels]).div_(sums[:, :, channels, None] + 1e-5)
        density = sums[:, :, channels:].flatten(1, 2)  # Well above 1, it tells a network that a thing is in front.
        return moved, smooth(density if self.in_front is None else density.clamp_max(3), 1)


class FlowCandidates(NamedTuple):
    velocities: Tensor  # [B, 2, CANDIDATES, h, w].
    density: Tensor  # [B, 4, h, w]: how densely each frame lands on a cell.
    path_offsets: Tensor | None = None  # See `Sampler`.


def spread(estimates: Tensor, wider: Tensor) -> Tensor:
    """[B, C, CANDIDATES, h, w], from each frame's estimate, [B, 2 frames, C, h, w], and a smooth one, [B, C, h, w]."""
    estimates = estimates.transpose(1, 2)
    height, width = estimates.shape[3:]
    reach = max(max(map(abs, offset)) for offset in _NEIGHBOURS)
    wide = replicate(estimates, reach)
    neighbours = [
        wide[:, :, index % 2, None, reach + y : reach + y + height, reach + x : reach + x + width]
        for index, (x, y) in enumerate(_NEIGHBOURS)
    ]
    return torch.cat([estimates, *neighbours, wider[:, :, None], torch.zeros_like(wider)[:, :, None]], 2)


@torch.no_grad()
def bidirectional_flow(estimator: Estimator, frame0: Tensor, frame1: Tensor) -> Tensor:
    """[B, 2 frames, 2, h, w]: each cell's travel to the other frame."""
    if torch.jit.is_tracing():
        raise InputError("the motion prior cannot be traced: a trace would not see its compiled kernels run")
    pair = frame0[:, :3], frame1[:, :3]
    source, target = (torch.stack(each, 1).float().flatten(0, 1) for each in (pair, pair[::-1]))
    wanted = (len(source), 2, *source.shape[2:])
    # A model holds its estimator in a partial, where `.to()` does not reach.
    if isinstance(module := getattr(estimator, "func", estimator), torch.nn.Module):
        module.to(source.device)
    flows = estimator(source, target) if len(source) else source.new_zeros(wanted)
    if not isinstance(flows, Tensor) or flows.shape != wanted:
        found = tuple(flows.shape) if isinstance(flows, Tensor) else f"a {type(flows).__name__}"
        raise InputError(f"the motion estimator must return a tensor of shape {wanted}, not {found}")
    farthest = float(max(source.shape[2:]))
    return to_cells(flows.to(source).nan_to_num(0).clamp_(-farthest, farthest).unflatten(0, (len(frame0), 2)))
