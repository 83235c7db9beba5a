"""Both frames warped to time t along each flow candidate, the features of each candidate, and their weighted mix."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.motion.candidates import CANDIDATES, PRIOR_LOGITS, Motion, log_of_mismatch
from sepconv_lab.motion.grids import smooth
from sepconv_lab.motion.sampling import Sampler, weigh
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.utils.errors import InputError

_PER_CANDIDATE, _PER_FRAME, _OTHER = 3, 3, 2 * (CANDIDATES - 1) + 8
FEATURES = CANDIDATES * (_PER_CANDIDATE + 2 * _PER_FRAME) + _OTHER
_SCORES = _PER_CANDIDATE + _PER_FRAME
REVISIONS = 2 * (CANDIDATES + _SCORES)
_LOGIT_SCALE = 2.0  # So that one learning rate suits all of a network's outputs.

Warp = Callable[[Tensor], Tensor]  # `Alignment.warp`, with weights.


class MotionFeatures(NamedTuple):
    frames: Tensor  # [B, 2 frames, 3, H, W], aligned by the first candidate.
    features: Tensor  # [B, FEATURES, h, w], each of about unit size.
    logits: Tensor  # [B, 2 frames, CANDIDATES, h, w]: the log of each candidate's weight, with no network.


class AlignedCrops(NamedTuple):
    """A training batch's `motion`: its crops of an alignment that was made on larger windows."""

    inputs: Any  # What the network is told, as a named tuple of tensors.
    warped: Tensor  # `Alignment.warp`, with no weights.

    def weighted(self, weights: Tensor) -> Tensor:
        return weigh(self.warped, weights)


def revised(logits: Tensor, features: Tensor, outputs: Tensor) -> Tensor:
    """The logits after a network's [B, REVISIONS, h, w] outputs."""
    direct, trust = outputs.split([2 * CANDIDATES, 2 * _SCORES], 1)
    logits = logits.add(direct.unflatten(1, (2, CANDIDATES)), alpha=_LOGIT_SCALE)
    per_candidate, per_frame, _ = features.split([_PER_CANDIDATE * CANDIDATES, _PER_FRAME * 2 * CANDIDATES, _OTHER], 1)
    *others, deviation = per_frame.unflatten(1, (_PER_FRAME, 2, CANDIDATES)).unbind(1)
    scores = [*per_candidate.unflatten(1, (_PER_CANDIDATE, 1, CANDIDATES)).unbind(1), *others, deviation.abs()]
    # How much each kind of evidence counts here. All candidates share it, so it is learnt eight times as fast.
    for score, weight in zip(scores, trust.unflatten(1, (_SCORES, 2, 1)).unbind(1), strict=True):
        logits = logits.addcmul_(score, weight)
    return logits


def checked_times(t: float | Tensor, pairs: int) -> list[float]:
    times = t.detach().flatten().tolist() if isinstance(t, Tensor) else np.ravel(t).tolist()
    if len(times) not in (1, pairs):
        raise InputError(f"t must be one number, or one for each of {pairs} pairs, not {len(times)}")
    if wrong := [each for each in times if not 0 <= each <= 1]:
        raise InputError(f"t must be from 0 to 1, not {wrong[0]:g}")
    return [float(each) for each in times] * (pairs if len(times) == 1 else 1)


@dataclass(frozen=True)
class Alignment:
    """A region of the frame at time t."""

    motion: Motion
    t: Tensor
    velocities: Tensor
    density: Tensor
    path_offsets: Tensor | None
    top: int
    left: int
    height: int
    width: int

    @classmethod
    def at(cls, motion: Motion, t: float | Tensor) -> "Alignment":
        times = torch.tensor(checked_times(t, len(motion.flows)), device="cpu").to(motion.flows)
        return cls(motion, times, *motion.candidates(times), 0, 0, *motion.size)

    @functools.cached_property
    def elapsed(self) -> Tensor:
        """See `Sampler`."""
        return torch.stack([-self.t, 1 - self.t], 1)

    def crop(self, top: int, left: int, height: int, width: int) -> "Alignment":
        """`top` and `left` are even. It is still warped from anywhere in the frames."""
        cells = ..., slice(top // 2, (top + height + 1) // 2), slice(left // 2, (left + width + 1) // 2)
        return dataclasses.replace(
            self,
            velocities=self.velocities[cells],
            density=self.density[cells],
            path_offsets=None if self.path_offsets is None else self.path_offsets[cells],
            top=self.top + top,
            left=self.left + left,
            height=height,
            width=width,
        )

    def _sampler(self, count: int = CANDIDATES) -> Sampler:
        path_offsets = None if self.path_offsets is None else self.path_offsets[:, :, :count]
        velocities, corner = self.velocities[:, :, :count], (self.top, self.left)
        return Sampler(self.motion.sources, velocities, self.elapsed, corner, path_offsets, self.motion.merging)

    def warp(self, weights: Tensor | None = None, count: int = CANDIDATES) -> Tensor:
        """[B, 2 frames, 1 + C, candidates, H, W], or their weighted sum. The first channel is 1 inside the frame."""
        return self._sampler(count).sample(weights)[:, :, : 1 + self.motion.channels, :, : self.height, : self.width]

    def inputs(self) -> MotionFeatures:
        return MotionFeatures(_unmask(self.warp(count=1)[:, :, :4, 0])[0], *self.score_candidates()[:2])

    def score_candidates(self) -> tuple[Tensor, Tensor, Tensor]:
        """The features and logits of `MotionFeatures`, and each cell's brightness plus a constant, [B, 1, h, w]."""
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
        features = cellwise(
            _features_before_logs,
            compared,
            self.velocities,
            self.density[:, :, None],
            middles[None, :, None].expand(batch, -1, -1, -1, -1),
            torch.stack(numbers, 1).repeat(1, 1, 1, 1, width).expand(-1, -1, -1, height, -1),
            *([] if self.path_offsets is None else [self.path_offsets]),
        )
        near, wide, distances, _, brightness = features.split(
            [CANDIDATES, CANDIDATES, 3 * CANDIDATES, FEATURES - 5 * CANDIDATES, 1], 1
        )
        smoothed = smooth(near, 1)
        log_of_mismatch(near.lerp_(smoothed, 0.7), out=near)
        log_of_mismatch(smooth(smoothed, 2), out=wide)
        distances.log_()

        nearness = torch.stack([1 - self.t, self.t], 1).clamp_min(1e-6).log()[..., None, None, None]
        logits = (near + wide).mul_(-0.75).add_(features.new_tensor(PRIOR_LOGITS)[:, None, None])[:, None] + nearness
        return features[:, :FEATURES], logits, brightness


def _features_before_logs(
    compared: Maps, velocity: Maps, density: Maps, middle: Maps, numbers: Maps, path_offset: Maps | None = None
) -> list[Tensor]:
    """The features in their order, and then the brightness."""
    difference, *disagreements, unseen0, unseen1, grey0, grey1 = compared

    def inside(elapsed: Tensor) -> Tensor:
        """1 where a cell's middle is in the frame, and 0 from a pixel beyond it."""
        places = [velocity[axis] * elapsed + middle[axis] for axis in range(2)]
        x, y = (
            places if path_offset is None else (place - each for place, each in zip(places, path_offset, strict=True))
        )
        return (numbers[2] - x.abs()).minimum(numbers[3] - y.abs()).clamp_min(0).clamp_max(1)

    insides = inside(numbers[0]), inside(numbers[1])
    # A candidate that leaves one frame cannot be checked: it counts as a fair match, neither good nor bad.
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


def mix(logits: Tensor, warp: Warp) -> tuple[Tensor, Tensor]:
    """Each frame's warps, weighted: [B, 2, C, H, W]. Then each frame's share of the weight: [B, 2, 1, H, W]."""
    # The floor leaves some weight on the still candidate, which is never outside the frame.
    weights = logits.flatten(1, 2).softmax(1) + 1e-7
    return _unmask(warp(weights.unflatten(1, (2, CANDIDATES)))[:, :, :, 0])


def _unmask(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Where one frame has no weight, the other's colours fill in, so that a kernel never reads a hole."""
    both = sums[:, :1] + sums[:, 1:]
    weight = sums[:, :, :1].add(both[:, :, :1], alpha=0.01).add_(1e-12)
    return sums[:, :, 1:].add(both[:, :, 1:], alpha=0.01).div_(weight), sums[:, :, :1] / (both[:, :, :1] + 1e-12)
