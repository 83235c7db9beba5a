"""Delayed padding (section 3.1): borders are replicated when kernels are applied, not before the network."""

from sepconv_lab.models.architecture import Architecture
from sepconv_lab.models.technique import Technique


class DelayedPadding(Technique):
    label, section = "delayed padding", "3.1"

    def obstacle(self, architecture: type[Architecture]) -> str | None:
        return None if hasattr(architecture, "pads_early") else "it has no kernels, and so pads nothing for them"

    def attach(self, model: Architecture) -> None:
        model.pads_early = False  # type: ignore[assignment]
