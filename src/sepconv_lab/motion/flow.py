"""Interpolation by optical flow alone."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from sepconv_lab.motion.alignment import Alignment, mix
from sepconv_lab.motion.candidates import Motion
from sepconv_lab.motion.estimators import Estimator, patches


@dataclass(frozen=True)
class Flow:
    """`method=flow`: the prior with no network, each candidate weighted by how well the frames agree along it."""

    estimator: Estimator = patches
    takes_time: ClassVar[bool] = True

    def __call__(self, frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Tensor:
        alignment = Alignment.at(Motion(frame0, frame1, self.estimator), t)
        frames, shares = mix(alignment.inputs().logits, alignment.warp)
        return (frames * shares).sum(1).to(frame0.dtype)
