"""The protocol of a technique: a flag that changes a model, its training or its scoring."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from sepconv_lab.errors import DoesNotApplyError
from sepconv_lab.nn.architecture import Architecture, Attempt, LossTerms
from sepconv_lab.nn.component import Component, defined, is_built_in

_MODEL_HOOKS = ("adapt", "attach", "prepare", "finish")


class Technique(Component):
    """Override the hooks that it needs. With any but `loss`, it is part of the model and of its checkpoints."""

    label: ClassVar[str] = ""  # In tables. The default is its flag.
    section: ClassVar[str] = ""  # Of the paper, whose Table 1 adds its techniques in that order.
    members: ClassVar[int] = 1  # Predictions that are combined when scoring.
    variants: ClassVar[dict[str, dict[str, str]]] = {}  # A setting whose values have a table, and their labels.
    speeds_learning: ClassVar[bool] = False  # Whether the ablation plots its curves beside the row before's.

    def __init__(self) -> None:
        super().__init__()

    @classmethod
    def obstacle(cls, architecture: "type[Architecture]") -> str | None:
        """Why it does not apply to this architecture, if it does not."""
        return None

    @classmethod
    def is_inherent(cls, architecture: "type[Architecture]") -> bool:
        """Whether this architecture always works so, and the flag has nothing to switch."""
        return False

    def adapt(
        self, architecture: "type[Architecture]", settings: dict[str, Any]
    ) -> "tuple[type[Architecture], dict[str, Any]]":
        """What to build, in place of this."""
        return architecture, settings

    def attach(self, model: "Architecture") -> None:
        """Change the model that has just been built."""

    def prepare(self, frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
        """What the network sees."""
        return frame0, frame1

    def finish(self, prediction: Tensor, frames: Sequence[Tensor], model: "Architecture") -> Tensor:
        """What the model returns."""
        return prediction

    def loss(self, attempt: "Attempt", truth: Tensor) -> LossTerms:
        """Added to the loss in training."""
        return 0.0

    def identity(self) -> dict[str, Any] | None:
        """What decides the weights, if that is not its settings as they were given."""
        return None

    def check_applies(self, architecture: type[Architecture]) -> None:
        if obstacle := self.obstacle(architecture):
            raise DoesNotApplyError(f"{self.name} does not apply to {architecture.name}: {obstacle}")

    def add_to(self, model: Architecture) -> None:
        if self.changes_model():
            model.techniques[self.name] = self
            self.attach(model)

    @classmethod
    def changes_model(cls) -> bool:
        return any(getattr(cls, hook) is not getattr(Technique, hook) for hook in _MODEL_HOOKS)

    @classmethod
    def changes_weights(cls) -> bool:
        return cls.changes_model() or cls.loss is not Technique.loss


def built_in_techniques() -> list[type[Technique]]:
    """The paper's in its order, and then ours."""
    return sorted(filter(is_built_in, defined(Technique)), key=lambda each: (not each.section, each.section, each.name))
