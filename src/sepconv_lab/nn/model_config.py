"""An architecture, its settings and its techniques: all that it takes to build a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique


@dataclass(frozen=True)
class ModelConfig:
    architecture: type[Architecture]
    settings: dict[str, Any] = field(default_factory=dict)
    techniques: Sequence[Technique] = ()

    def adapted(self) -> tuple[type[Architecture], dict[str, Any]]:
        architecture, settings = self.architecture, self.settings
        for technique in self.techniques:
            technique.check_applies(architecture)
            architecture, settings = technique.adapt(architecture, settings)
        return architecture, settings

    def build(self, backend: str = "auto") -> Architecture:
        architecture, settings = self.adapted()
        model = architecture(**settings)
        model.backend = backend
        for technique in self.techniques:
            technique.add_to(model)
        return model
