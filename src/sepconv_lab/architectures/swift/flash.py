"""A flash, a fade or a jump in exposure: one frame is the other's picture in brighter tones.

Compared as they are, the frames match nowhere, and shapes melt. So both are taken to the darker one's tones, and
the frame that is made between them is brightened afterwards. Frames are [2, C, H, W], with colours first.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.swift.backdrop import from_other
from sepconv_lab.motion.grids import to_cells
from sepconv_lab.ops.warp import warp

_LEAST_CHANGE = 0.04  # In the median brightness. The search forgives less than this by itself.
_BLACK, _WHITE = 0.02, 0.98  # Beyond these, a frame may have been clipped.
_FEWEST_SAMPLES, _STEEPEST = 64, 8.0


class Flash(NamedTuple):
    """bright = gain * dark + offset, in each colour."""

    frame: int  # The bright one.
    gain: Tensor  # [3, 1, 1].
    offset: Tensor

    def darkened(self, frames: Tensor) -> Tensor:
        frames = frames.clone()
        frames[self.frame, :3].sub_(self.offset.to(frames)).div_(self.gain.to(frames))
        return frames

    def for_search(self, frames: Tensor) -> Tensor:
        """With only the tones that both frames hold."""
        return self.darkened(frames).clamp_min_(0).minimum(((1 - self.offset) / self.gain).to(frames))

    def undone(self, frames: Tensor, flows: Tensor) -> Tensor:
        """What one frame has lost to clipping comes from the other, along [2, 2, H, W] flows."""
        bright, dark = frames[self.frame, :3].amax(0) > _WHITE, frames[1 - self.frame, :3].amin(0) < _BLACK
        clipped = torch.stack([dark, bright] if self.frame else [bright, dark])[:, None].to(frames)
        frames = self.darkened(frames)
        found = warp(torch.cat([frames, 1 - clipped], 1).flip(0), flows)
        return torch.lerp(frames, found[:, :-1], clipped * (found[:, -1:] > 0.99))

    def redone(self, made: Tensor, t: float) -> Tensor:
        """Of a [C, H, W] frame at time t."""
        bright = made[:3] * self.gain.to(made) + self.offset.to(made)
        return torch.cat([torch.lerp(made[:3], bright, t if self.frame else 1 - t), made[3:]])


def guess_flash(frames: Tensor) -> Flash | None:
    """From the histograms alone, before any motion is known."""
    few = F.interpolate(frames, (24, 32), mode="nearest-exact").flatten(2).sort(2).values
    if not (change := (few[1] - few[0]).mean(0)).abs().quantile(0.75) > _LEAST_CHANGE:
        return None
    return _fit(few, int(change.mean() > 0))


def confirm_flash(guess: Flash, frames: Tensor, flows: Tensor) -> Flash | None:
    """From cells that show the same thing. Histograms also change when something enters the picture."""
    dark, bright = to_cells(frames)[1 - guess.frame], from_other(frames, flows)[1 - guess.frame]
    dark, bright = (each[:, ::3, ::3].flatten(1) for each in (dark, bright))
    if (flash := _fit(torch.stack([dark, bright] if guess.frame else [bright, dark]), guess.frame)) is None:
        return None
    expected = (dark * flash.gain[:, 0] + flash.offset[:, 0]).clamp(0, 1)
    before, after = ((bright.clamp(0, 1) - each).abs().mean(0).median() for each in (dark, expected))
    return flash if before > _LEAST_CHANGE and after < before / 2 else None


def _fit(samples: Tensor, frame: int) -> Flash | None:
    """A line through [2 frames, 3, N] samples, which outliers do not move."""
    dark, bright = samples[1 - frame], samples[frame]
    weights = usable = ((dark > _BLACK) & (bright < _WHITE)).float()
    if usable.sum(1).min() < _FEWEST_SAMPLES:
        return None
    for _ in range(5):
        weights = weights / weights.sum(1, keepdim=True)
        centres = [(each * weights).sum(1, keepdim=True) for each in (dark, bright)]
        # The ratio of the spreads, since both have noise. The constant gives a flat picture a gain of 1.
        spreads = [
            ((each - centre).square() * weights).sum(1, True) + 1e-5
            for each, centre in zip((dark, bright), centres, strict=True)
        ]
        gain = (spreads[1] / spreads[0]).sqrt().clamp(1 / _STEEPEST, _STEEPEST)
        offset = centres[1] - gain * centres[0]
        weights = usable / ((bright - gain * dark - offset).square() + 0.02**2)
    return Flash(frame, gain[:, :, None], offset[:, :, None]) if (gain + offset).isfinite().all() else None
