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

    def build(self, backend: str = "auto") -> Architecture:
        return assemble(self.architecture, self.settings, self.techniques, backend)
