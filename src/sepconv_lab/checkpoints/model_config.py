"""What a checkpoint says about its model: an architecture, its settings and its techniques."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique, assemble


@dataclass(frozen=True)
class ModelConfig:
    architecture: type[Architecture]
    settings: dict[str, Any] = field(default_factory=dict)
    techniques: Sequence[Technique] = ()
    only_midpoints: bool = False  # Whether its training showed it no other time.
    progress: float = 1.0  # The share of that training that was done.

    def build(self, backend: str = "auto") -> Architecture:
        model = assemble(self.architecture, self.settings, self.techniques, backend)
        model.only_midpoints = self.only_midpoints
        for technique in self.techniques:
            technique.progress.fill_(self.progress)
        return model
