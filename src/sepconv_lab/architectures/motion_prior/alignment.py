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
from sepconv_lab.ops.cellwise import Maps, cellwise

_PER_GUESS, _PER_CANDIDATE, _OTHER = 3, 3, 2 * (GUESSES - 1) + 8
CUES = GUESSES * (_PER_GUESS + 2 * _PER_CANDIDATE) + _OTHER
_SCORES = _PER_GUESS + _PER_CANDIDATE
REVISIONS = 2 * (GUESSES + _SCORES)
_BELIEF_SCALE = 2.0  # So that one learning rate suits all of a network's outputs.

Candidates = Callable[[Tensor], Tensor]  # `Alignment.candidates`, with weights.


class Evidence(NamedTuple):
    frames: Tensor  # [B, 2 frames, 3, H, W], aligned by the first guess.
    cues: Tensor  # [B, CUES, h, w], each of about unit size.
    belief: Tensor  # [B, 2 frames, GUESSES, h, w]: the log of each candidate's weight, with no network.


def revised(belief: Tensor, cues: Tensor, outputs: Tensor) -> Tensor:
    """A belief after a network's [B, REVISIONS, h, w] outputs."""
    direct, trust = outputs.split([2 * GUESSES, 2 * _SCORES], 1)
    belief = belief.add(direct.unflatten(1, (2, GUESSES)), alpha=_BELIEF_SCALE)
    per_guess, per_candidate, _ = cues.split([_PER_GUESS * GUESSES, _PER_CANDIDATE * 2 * GUESSES, _OTHER], 1)
    *others, deviation = per_candidate.unflatten(1, (_PER_CANDIDATE, 2, GUESSES)).unbind(1)
    scores = [*per_guess.unflatten(1, (_PER_GUESS, 1, GUESSES)).unbind(1), *others, deviation.abs()]
    # How much each kind of evidence counts here. All guesses share it, so it is learnt eight times as fast.
    for score, weight in zip(scores, trust.unflatten(1, (_SCORES, 2, 1)).unbind(1), strict=True):
        belief = belief.addcmul_(score, weight)
    return belief


@dataclass(frozen=True)
class Alignment:
    """A region of the frame at time t. A candidate is one of the two frames, sampled along one guess."""

    motion: Motion
    t: Tensor
    velocities: Tensor
    density: Tensor
    detours: Tensor | None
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

    def crop(self, top: int, left: int, height: int, width: int) -> "Alignment":
        """`top` and `left` are even. Its candidates still come from anywhere in the frames."""
        cells = ..., slice(top // 2, (top + height + 1) // 2), slice(left // 2, (left + width + 1) // 2)
        return dataclasses.replace(
            self,
            velocities=self.velocities[cells],
            density=self.density[cells],
            detours=None if self.detours is None else self.detours[cells],
            top=self.top + top,
            left=self.left + left,
            height=height,
            width=width,
        )

    def _sampler(self, guesses: int = GUESSES) -> Sampler:
        elapsed = torch.stack([-self.t, 1 - self.t], 1)
        detours = None if self.detours is None else self.detours[:, :, :guesses]
        velocities, corner = self.velocities[:, :, :guesses], (self.top, self.left)
        return Sampler(self.motion.sources, velocities, elapsed, corner, detours, self.motion.merging)

    def candidates(self, weights: Tensor | None = None, guesses: int = GUESSES) -> Tensor:
        """[B, 2 frames, 1 + C, guesses, H, W], or their weighted sum. The first channel is 1 inside the frame."""
        return self._sampler(guesses).sample(weights)[:, :, : 1 + self.motion.channels, :, : self.height, : self.width]

    def evidence(self) -> Evidence:
        return Evidence(_unmask(self.candidates(guesses=1)[:, :, :4, 0])[0], *self.weighed()[:2])

    def weighed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The cues and belief of `Evidence`, and each cell's brightness plus a constant, [B, 1, h, w]."""
        compared, (batch, _, _, height, width) = self._sampler().compare(self.motion.probes), self.velocities.shape
        t, (rows, columns) = self.t.view(-1, 1, 1, 1), self.motion.size
        x, y = (2.0 * torch.arange(count, device=t.device) for count in (width, height))
        middles = torch.stack(
            torch.meshgrid(x + (self.left + 1 - columns / 2), y + (self.top + 1 - rows / 2), indexing="xy")
        )
        numbers = [
            -t,
            1 - t,
            torch.full_like(t, columns / 2 + 1),
            torch.full_like(t, rows / 2 + 1),
            4 * t - 2,
            (2 * t - 1) ** 2,
        ]
        cues = cellwise(
            _cues_before_logs,
            compared,
            self.velocities,
            self.density[:, :, None],
            middles[None, :, None].expand(batch, -1, -1, -1, -1),
            torch.stack(numbers, 1).repeat(1, 1, 1, 1, width).expand(-1, -1, -1, height, -1),
            *([] if self.detours is None else [self.detours]),
        )
        near, wide, distances, _, brightness = cues.split([GUESSES, GUESSES, 3 * GUESSES, CUES - 5 * GUESSES, 1], 1)
        smoothed = smooth(near, 1)
        log_of_mismatch(near.lerp_(smoothed, 0.7), out=near)
        log_of_mismatch(smooth(smoothed, 2), out=wide)
        distances.log_()

        nearness = torch.stack([1 - self.t, self.t], 1).clamp_min(1e-6).log()[..., None, None, None]
        belief = (near + wide).mul_(-0.75).add_(cues.new_tensor(BELIEFS)[:, None, None])[:, None] + nearness
        return cues[:, :CUES], belief, brightness


def _cues_before_logs(
    compared: Maps, velocity: Maps, density: Maps, middle: Maps, numbers: Maps, detour: Maps | None = None
) -> list[Tensor]:
    """The cues in their order, and then the brightness."""
    difference, *disagreements, unseen0, unseen1, grey0, grey1 = compared

    def inside(elapsed: Tensor) -> Tensor:
        """1 where a cell's middle is in the frame, and 0 from a pixel beyond it."""
        places = [velocity[axis] * elapsed + middle[axis] for axis in range(2)]
        x, y = places if detour is None else (place - each for place, each in zip(places, detour, strict=True))
        return (numbers[2] - x.abs()).minimum(numbers[3] - y.abs()).clamp_min(0).clamp_max(1)

    insides = inside(numbers[0]), inside(numbers[1])
    # A guess that leaves one frame cannot be checked: it counts as a fair match, neither good nor bad.
    difference = (difference - 0.02) * insides[0] * insides[1] + 0.02
    usual = ((grey0[:, :1] + grey1[:, :1]) + (grey0[:, 1:2] + grey1[:, 1:2])) * 0.25
    departures = [each - each[:, :1] for each in velocity]
    return [
        difference,  # To be smoothed a little,
        difference,  # and widely.
        departures[0].abs() + departures[1].abs() + 0.5,
        *(each + 0.5 for each in disagreements),  # The pixel found there moves otherwise.
        unseen0,
        unseen1,
        *(squash(each - usual, 1 / 15) for each in (grey0, grey1)),
        *(squash(each[:, 1:], 3) for each in departures),
        *(2 * each - 1.5 for each in density),
        *(1 - each[:, :1] for each in insides),
        *numbers[4:],
        usual,
    ]


def squash(values: Tensor, knee: float) -> Tensor:
    """Into -3..3, and half way there at `knee`."""
    return values / ((values.abs() + knee) * (1 / 3))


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
