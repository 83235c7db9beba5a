"""Both frames as each guess would have them at time t, the evidence for each guess, and their weighted mix."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.errors import InputError
from sepconv_lab.models.motion.grids import Grid, smooth, to_pixels
from sepconv_lab.models.motion.guesses import BELIEFS, GUESSES, Motion

_PER_GUESS, _PER_CANDIDATE, _OTHER = 3, 3, 2 * (GUESSES - 1) + 8
CUES = GUESSES * (_PER_GUESS + 2 * _PER_CANDIDATE) + _OTHER
SCORES = _PER_GUESS + _PER_CANDIDATE

_NOISE = 0.004  # One 8-bit level: frames that differ by less agree.
_CPU_STRIP_PIXELS, _GPU_STRIP_PIXELS = 1 << 14, 1 << 19

Candidates = Callable[[slice, Tensor], Tensor]  # `Alignment.candidates`, with weights.


class Evidence(NamedTuple):
    frames: Tensor  # [B, 2 frames, 3, H, W], aligned by the first guess.
    cues: Tensor  # [B, CUES, h, w], each of about unit size.
    belief: Tensor  # [B, 2 frames, GUESSES, h, w]: the log of each candidate's weight, with no network.

    def scores(self) -> list[Tensor]:
        """The cues that every candidate has, each of a shape that broadcasts to `belief`'s."""
        per_guess, per_candidate, _ = self.cues.split([_PER_GUESS * GUESSES, _PER_CANDIDATE * 2 * GUESSES, _OTHER], 1)
        *others, deviation = per_candidate.unflatten(1, (_PER_CANDIDATE, 2, GUESSES)).unbind(1)
        return [*per_guess.unflatten(1, (_PER_GUESS, 1, GUESSES)).unbind(1), *others, deviation.abs()]


@dataclass(frozen=True)
class Alignment:
    """A region of the frame at time t. A candidate is one of the two frames, sampled along one guess."""

    motion: Motion
    t: Tensor
    velocities: Tensor
    density: Tensor
    top: int
    left: int
    height: int
    width: int

    @classmethod
    def at(cls, motion: Motion, t: float | Tensor) -> "Alignment":
        times = torch.as_tensor(t).detach().to(motion.flows).flatten()
        if len(times) not in (1, len(motion.flows)):
            raise InputError(f"t must be one number, or one for each of {len(motion.flows)} pairs, not {len(times)}")
        if (wrong := times[~((times >= 0) & (times <= 1))]).numel():
            raise InputError(f"t must be from 0 to 1, not {wrong[0].item():g}")
        times = times.expand(len(motion.flows))
        return cls(motion, times, *motion.guesses(times), 0, 0, *motion.size)

    def crop(self, top: int, left: int, size: int) -> "Alignment":
        """`top` and `left` are even. Its candidates still come from anywhere in the frames."""
        cells = ..., slice(top // 2, (top + size + 1) // 2), slice(left // 2, (left + size + 1) // 2)
        return dataclasses.replace(
            self,
            velocities=self.velocities[cells],
            density=self.density[cells],
            top=self.top + top,
            left=self.left + left,
            height=size,
            width=size,
        )

    @property
    def _elapsed(self) -> Tensor:
        return torch.stack([-self.t, 1 - self.t], 1)

    def candidates(self, rows: slice, weights: Tensor | None = None, guesses: int = GUESSES) -> Tensor:
        """[B, 2 frames, C + 1, guesses, rows, W], or their weighted sum. The last channel is 1 inside the frame."""
        grid = Grid(self.motion.size, self.top + rows.start, self.left, step=1)
        travel = to_pixels(self.velocities[:, :, :guesses].flatten(1, 2), rows, self.width).unflatten(1, (1, 2, -1))
        return grid.sample(self.motion.sources, travel, self._elapsed, replicate=False, weights=weights)

    def evidence(self) -> Evidence:
        velocities, (batch, _, _, height, width) = self.velocities, self.velocities.shape
        cues = velocities.new_empty(batch, CUES, height, width)
        per_guess, per_candidate, other = cues.split([_PER_GUESS * GUESSES, _PER_CANDIDATE * 2 * GUESSES, _OTHER], 1)
        near, wide, unusual = per_guess.unflatten(1, (_PER_GUESS, GUESSES)).unbind(1)
        contradiction, hidden, deviation = per_candidate.unflatten(1, (_PER_CANDIDATE, 2, GUESSES)).unbind(1)

        step = max(1, _strip_pixels(cues) // max(batch * width, 1))
        for first in range(0, height, step):
            rows = ..., slice(first, first + step), slice(None)
            guessed = velocities[rows][:, None]
            found = Grid(self.motion.size, self.top + 2 * first, self.left).sample(
                self.motion.probes, guessed, self._elapsed
            )
            near[rows] = (found[:, 0, :3] - found[:, 1, :3]).abs_().mean(1)
            contradiction[rows] = (found[:, :, 3:5] - guessed).abs_().sum(2)  # The pixel found there moves otherwise.
            hidden[rows] = found[:, :, 5]
            grey = found[:, :, :3].sum(2)
            deviation[rows] = F.softsign((grey - grey[:, :, :2].mean((1, 2), keepdim=True)).mul_(5)).mul_(3)
        inside = self._inside()
        # A guess that leaves one frame cannot be checked: it counts as a fair match, neither good nor bad.
        near.lerp_(near.new_tensor(0.02), 1 - inside[:, 0] * inside[:, 1])
        wide.copy_(smooth(near, 1, 2))
        near.copy_(torch.lerp(near, smooth(near, 1), 0.7))
        for mismatch in (near, wide, hidden):
            mismatch.add_(_NOISE).log_().add_(4)
        contradiction.add_(0.5).log_()
        departure = velocities - velocities[:, :, :1]
        unusual.copy_(departure.abs().sum(1).add_(0.5).log_())
        t = self.t.view(-1, 1, 1, 1).expand(-1, 1, height, width)
        directions = F.softsign(departure[:, :, 1:].flatten(1, 2) / 3).mul_(3)
        other.copy_(
            torch.cat([directions, 2 * self.density - 1.5, 1 - inside[:, :, 0], 4 * t - 2, (2 * t - 1) ** 2], 1)
        )

        nearness = torch.stack([1 - self.t, self.t], 1).clamp_min(1e-6).log()[..., None, None, None]
        belief = (near + wide).mul_(-0.75).add_(cues.new_tensor(BELIEFS)[:, None, None])[:, None] + nearness
        frames, _ = _unmask(self.candidates(slice(0, self.height), guesses=1)[:, :, :, 0])
        return Evidence(frames[:, :, :3], cues, belief)

    def _inside(self) -> Tensor:
        places = Grid(self.motion.size, self.top, self.left).places(self.velocities[:, None], self._elapsed)
        half = places.new_tensor(self.motion.size[::-1]).view(2, 1, 1, 1) / 2
        x, y = places.sub_(half).abs_().neg_().add_(half + 1).unbind(2)
        return torch.minimum(x, y).clamp_(0, 1)


def mix(belief: Tensor, candidates: Candidates, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Each frame's candidates, weighted: [B, 2, C, H, W]. Then each frame's share of the weight: [B, 2, 1, H, W]."""
    # The floor leaves some weight on the still guess, which is never outside the frame.
    weights = belief.flatten(1, 2).softmax(1) + 1e-7
    step = height if weights.requires_grad else max(8, _strip_pixels(weights) // max(len(weights) * width, 1))
    sums = []
    for first in range(0, height, step):
        rows = slice(first, min(first + step, height))
        sums.append(candidates(rows, to_pixels(weights, rows, width).unflatten(1, (2, GUESSES)))[:, :, :, 0])
    return _unmask(sums[0] if len(sums) == 1 else torch.cat(sums, 3))


def _unmask(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Where one frame has no weight, the other's colours fill in, so that a kernel never reads a hole."""
    both = sums.sum(1, keepdim=True)
    colours, weight = sums.add(both, alpha=0.01).split([sums.shape[2] - 1, 1], 2)
    return colours / (weight + 1e-12), sums[:, :, -1:] / (both[:, :, -1:] + 1e-12)


def _strip_pixels(like: Tensor) -> int:
    return _CPU_STRIP_PIXELS if like.device.type == "cpu" else _GPU_STRIP_PIXELS
