"""The motion prior as a flag, which puts it in the place of the paper's model."""

import functools
from typing import Any

from sepconv_lab.architectures.motion_prior.model import MotionPrior
from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.motion.estimators import Estimator, patches
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique


class WithMotionPrior(Technique):
    name = "motion_prior"
    label = "motion prior (ours)"

    def __init__(self, estimator: Estimator | None = None) -> None:
        super().__init__()
        # In a partial, so that an estimator that is a module stays out of checkpoints and optimisers.
        self.estimator = functools.partial(estimator or patches)

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        fits = architecture is SepConv or issubclass(architecture, MotionArchitecture)
        return None if fits else "it is built on the paper's own U-Net"

    def adapt(
        self, architecture: type[Architecture], settings: dict[str, Any]
    ) -> tuple[type[Architecture], dict[str, Any]]:
        return MotionPrior if architecture is SepConv else architecture, settings

    def attach(self, model: Architecture) -> None:
        model.estimator = self.estimator  # type: ignore[assignment]
