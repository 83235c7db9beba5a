"""From the motion between two frames to twelve guesses at the velocity of each cell at a time between them.

One estimate is wrong at every moving edge, where it smears one side's motion over the other. There, a
neighbour's motion, a coarser estimate or no motion at all is often right.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.errors import InputError
from sepconv_lab.models.motion.estimators import Estimator
from sepconv_lab.models.motion.grids import Grid, interleaved, replicate, smooth, supersample, to_cells

_NEIGHBOURS = ((4, 1), (-3, 3), (-1, -4), (2, 9), (-9, -2), (6, -6))  # (x, y) in cells.
# The log of each guess's weight before any evidence: two estimates, two coarse ones, neighbours', smoothed, still.
BELIEFS = tuple(map(math.log, (1, 1, 0.5, 0.5, 0.4, 0.4, 0.4, 0.25, 0.25, 0.25, 0.3, 0.1)))
GUESSES = len(BELIEFS)


class Motion:
    """All that can be worked out about two [B, C, H, W] frames before the time is known."""

    @torch.no_grad()
    def __init__(self, frame0: Tensor, frame1: Tensor, estimator: Estimator) -> None:
        frames = torch.stack([frame0, frame1], 1).float()
        self.size = height, width = frames.shape[3], frames.shape[4]
        self.sources = supersample(frames)
        colours, cells = frames[:, :, :3], to_cells(frames[:, :, :3])
        fine = to_cells(_both_ways(estimator, colours))
        # Turned over, so that an estimator that scans in one direction makes other mistakes.
        coarse = -2 * _both_ways(estimator, cells.flip(3, 4)).flip(3, 4)
        self.flows = torch.stack([fine, coarse], 3)  # [B, 2 frames, 2, 2 estimates, h, w], towards the other frame.
        self.probes = interleaved(frames, 6, height, width)  # Each pixel's colour, velocity and mismatch.
        self.probes[:, :, :3] = colours
        found = Grid(self.size).sample(self.probes, self.flows.flip(1), frames.new_ones(len(frames), 2))[:, :, :3]
        self.mismatch = found.flip(1).sub_(cells[:, :, :, None]).abs_().mean(2)  # High for what the other frame hides.
        own = torch.cat([fine, self.mismatch[:, :, :1]], 2)
        own[:, 1, :2] *= -1
        own = F.interpolate(own.flatten(0, 1), scale_factor=2)[..., :height, :width]
        self.probes[:, :, 3:] = own.unflatten(0, frames.shape[:2])

    @torch.no_grad()
    def guesses(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Velocities at times [B], as [B, 2, GUESSES, h, w], and how densely each frame lands there, [B, 4, h, w]."""
        velocities, density = self._carry(torch.stack([t, 1 - t], 1))
        velocities[:, 1] *= -1
        estimates = velocities.permute(0, 2, 3, 1, 4, 5).flatten(2, 3)
        height, width = estimates.shape[3:]
        reach = max(max(map(abs, offset)) for offset in _NEIGHBOURS)
        wide = replicate(estimates[:, :, :2], reach)
        neighbours = [
            wide[:, :, index % 2, None, reach + y : reach + y + height, reach + x : reach + x + width]
            for index, (x, y) in enumerate(_NEIGHBOURS)
        ]
        smoothed = smooth(estimates.mean(2, keepdim=True), 1, 2, 4, 6)
        return torch.cat([estimates, *neighbours, smoothed, torch.zeros_like(smoothed)], 2), density

    def _carry(self, elapsed: Tensor) -> tuple[Tensor, Tensor]:
        """Move each flow along itself. Where two cells land together, the one that both frames show is in front."""
        flows, (height, width) = self.flows, self.flows.shape[4:]
        grid = Grid((2 * height, 2 * width))
        x, y = grid.places(flows, elapsed).div_(2).floor_().unbind(2)
        # Whatever leaves the frame lands on a rim that is cut off again.
        places = ((y.clamp(-1, height).long() + 1) * (width + 2) + x.clamp(-1, width).long() + 1).flatten(3)[:, :, None]
        weight = self.mismatch.mul(-60).clamp_min_(-8).exp_()[:, :, None]
        carried = torch.cat([flows * weight, weight, torch.ones_like(weight)], 2).flatten(4)
        sums = carried.new_zeros(*carried.shape[:4], (height + 2) * (width + 2))
        sums.scatter_add_(4, places.expand_as(carried), carried)
        sums = sums.unflatten(4, (height + 2, width + 2))[..., 1:-1, 1:-1]
        sums = torch.lerp(sums, smooth(sums, 1), 0.3)
        # Where nothing lands, look back along the flow that is there.
        behind = [grid.sample(each[:, :, :, 0], each, -elapsed) for each in flows.split(1, 3)]
        velocities = torch.cat(behind, 3).mul_(1e-5).add_(sums[:, :, :2]).div_(sums[:, :, 2:3] + 1e-5)
        return velocities, smooth(sums[:, :, 2:, 0].flatten(1, 2), 1)


def _both_ways(estimator: Estimator, frames: Tensor) -> Tensor:
    source, target = frames.flatten(0, 1), frames.flip(1).flatten(0, 1)
    wanted = (len(source), 2, *source.shape[2:])
    flows = estimator(source, target) if len(source) else source.new_zeros(wanted)
    if not isinstance(flows, Tensor) or flows.shape != wanted:
        found = tuple(flows.shape) if isinstance(flows, Tensor) else f"a {type(flows).__name__}"
        raise InputError(f"the motion estimator must return a tensor of shape {wanted}, not {found}")
    farthest = float(max(source.shape[2:]))
    return flows.to(source).nan_to_num(0).clamp_(-farthest, farthest).unflatten(0, frames.shape[:2])
