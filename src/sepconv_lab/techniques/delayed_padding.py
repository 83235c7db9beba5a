"""Delayed padding (section 3.1): borders are replicated when kernels are applied, not before the network."""

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique


class DelayedPadding(Technique):
    label = "delayed padding"
    section = "3.1"

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        if architecture.pads_early is None:
            return "it has no kernels that its network's input is padded for"
        if cls.is_inherent(architecture):
            return "it already pads only when its kernels are applied"
        return None

    @classmethod
    def is_inherent(cls, architecture: type[Architecture]) -> bool:
        return architecture.pads_early is False

    def attach(self, model: Architecture) -> None:
        model.pads_early = False
