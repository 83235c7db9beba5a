"""Both frames as each guess would have them at time t, the evidence for each guess, and their weighted mix."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.motion_prior.grids import smooth
from sepconv_lab.architectures.motion_prior.guesses import BELIEFS, GUESSES, Motion, log_of_mismatch
from sepconv_lab.architectures.motion_prior.sampling import Sampler
from sepconv_lab.errors import InputError

_PER_GUESS, _PER_CANDIDATE, _OTHER = 3, 3, 2 * (GUESSES - 1) + 8
CUES = GUESSES * (_PER_GUESS + 2 * _PER_CANDIDATE) + _OTHER
SCORES = _PER_GUESS + _PER_CANDIDATE

Candidates = Callable[[Tensor], Tensor]  # `Alignment.candidates`, with weights.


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

    def _sampler(self, guesses: int = GUESSES) -> Sampler:
        elapsed = torch.stack([-self.t, 1 - self.t], 1)
        return Sampler(self.motion.sources, self.velocities[:, :, :guesses], elapsed, (self.top, self.left))

    def candidates(self, weights: Tensor | None = None, guesses: int = GUESSES) -> Tensor:
        """[B, 2 frames, 1 + C, guesses, H, W], or their weighted sum. The first channel is 1 inside the frame."""
        return self._sampler(guesses).sample(weights)[:, :, : 1 + self.motion.channels, :, : self.height, : self.width]

    def evidence(self) -> Evidence:
        velocities, (batch, _, _, height, width) = self.velocities, self.velocities.shape
        cues = velocities.new_empty(batch, CUES, height, width)
        per_guess, per_candidate, other = cues.split([_PER_GUESS * GUESSES, _PER_CANDIDATE * 2 * GUESSES, _OTHER], 1)
        near, wide, unusual = per_guess.unflatten(1, (_PER_GUESS, GUESSES)).unbind(1)
        contradiction, hidden, deviation = per_candidate.unflatten(1, (_PER_CANDIDATE, 2, GUESSES)).unbind(1)
        directions, densities, outside, times = other.split([2 * (GUESSES - 1), 4, 2, 2], 1)

        difference, disagreement, unseen, grey = self._sampler().compare(self.motion.probes).split([1, 2, 2, 2], 1)
        inside = self._inside()
        # A guess that leaves one frame cannot be checked: it counts as a fair match, neither good nor bad.
        difference = difference[:, 0].sub_(0.02).mul_(inside[:, 0]).mul_(inside[:, 1]).add_(0.02)
        smoothed = smooth(difference, 1)
        near.copy_(log_of_mismatch(difference.lerp_(smoothed, 0.7)))
        wide.copy_(log_of_mismatch(smooth(smoothed, 2)))
        torch.log(disagreement.add_(0.5), out=contradiction)  # The pixel found there moves otherwise.
        hidden.copy_(unseen)
        usual = grey[:, :1, :2] + grey[:, 1:, :2]  # torch's `mean` over these axes is several times slower.
        _squash(grey.sub_(usual[:, :, :1] + usual[:, :, 1:], alpha=0.25), 1 / 15, out=deviation)
        departure = velocities - velocities[:, :, :1]
        _squash(departure[:, :, 1:], 3, out=directions.unflatten(1, (2, -1)))
        torch.log(departure.abs_().sum(1).add_(0.5), out=unusual)
        densities.copy_(2 * self.density - 1.5)
        outside.copy_(1 - inside[:, :, 0])
        times.copy_(torch.stack([4 * self.t - 2, (2 * self.t - 1) ** 2], 1)[..., None, None])

        nearness = torch.stack([1 - self.t, self.t], 1).clamp_min(1e-6).log()[..., None, None, None]
        belief = (near + wide).mul_(-0.75).add_(cues.new_tensor(BELIEFS)[:, None, None])[:, None] + nearness
        return Evidence(_unmask(self.candidates(guesses=1)[:, :, :4, 0])[0], cues, belief)

    def _inside(self) -> Tensor:
        """[B, 2 frames, GUESSES, h, w]: 1 where a cell's middle is in the frame, and 0 from a pixel beyond it."""
        elapsed, margins = self._sampler().elapsed[..., None, None, None], []
        for axis, (start, size) in enumerate(zip((self.left, self.top), self.motion.size[::-1], strict=True)):
            cells = torch.arange(self.velocities.shape[4 - axis], device=elapsed.device).view(-1, *[1] * axis)
            from_middle = (self.velocities[:, None, axis] * elapsed).add_(2 * cells + (start + 1 - size / 2))
            margins.append(from_middle.abs_().neg_().add_(size / 2 + 1))
        return margins[0].clamp_max_(margins[1]).clamp_(0, 1)


def _squash(values: Tensor, knee: float, out: Tensor) -> None:
    """Into -3..3, and half way there at `knee`."""
    torch.div(values, values.abs().add_(knee).mul_(1 / 3), out=out)


def mix(belief: Tensor, candidates: Candidates) -> tuple[Tensor, Tensor]:
    """Each frame's candidates, weighted: [B, 2, C, H, W]. Then each frame's share of the weight: [B, 2, 1, H, W]."""
    # The floor leaves some weight on the still guess, which is never outside the frame.
    weights = belief.flatten(1, 2).softmax(1) + 1e-7
    return _unmask(candidates(weights.unflatten(1, (2, GUESSES)))[:, :, :, 0])


def _unmask(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Where one frame has no weight, the other's colours fill in, so that a kernel never reads a hole."""
    both = sums[:, :1] + sums[:, 1:]
    weight = sums[:, :, :1].add(both[:, :, :1], alpha=0.01).add_(1e-12)
    return sums[:, :, 1:].add(both[:, :, 1:], alpha=0.01).div_(weight), sums[:, :, :1] / (both[:, :, :1] + 1e-12)
