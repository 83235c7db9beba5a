"""The protocol of a technique: a flag that changes a model, its training or its scoring."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from sepconv_lab.nn.architecture import Architecture, LossTerms
from sepconv_lab.nn.batch import ModelOutput
from sepconv_lab.nn.component import Component, defined, is_built_in
from sepconv_lab.nn.kernel_architecture import KernelArchitecture
from sepconv_lab.utils.errors import DoesNotApplyError


class Technique(Component):
    """Override the hooks that it needs. With any but `loss`, it is part of the model and of its checkpoints."""

    label: ClassVar[str] = ""  # In tables. The default is its flag.
    section: ClassVar[str] = ""  # Of the paper, whose Table 1 adds its techniques in that order.
    members: ClassVar[int] = 1  # Predictions that are combined when scoring.
    variants: ClassVar[dict[str, dict[str, str]]] = {}  # A setting whose values have a table, and their labels.
    speeds_learning: ClassVar[bool] = False  # Whether the ablation plots its curves beside the row before's.
    scoring_settings: ClassVar[tuple[str, ...]] = ()  # Those that are None in training, and so change no weights.

    # The rows on either side that `adjust_kernels` looks at. With a number, it may be given strips of a large frame.
    kernel_reach: int | None = None

    # The share of the training that is done, as one number, for a hook that anneals. It is 1 in a finished model.
    progress: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("progress", torch.ones(()), persistent=False)

    # The hooks, in the order in which they are called.

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        """Why it does not apply to this architecture, if it does not."""
        return None

    def adapt(
        self, architecture: type[Architecture], settings: dict[str, Any]
    ) -> tuple[type[Architecture], dict[str, Any]]:
        """The class to build and its arguments, in place of these."""
        return architecture, settings

    def attach(self, model: Architecture) -> None:
        """Change the model that has just been built."""

    def prepare(self, frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
        """What the network sees."""
        return frame0, frame1

    def adjust_kernels(self, kernels: list[Tensor]) -> list[Tensor]:
        """What the operator applies: four [B, K, H, W]."""
        return kernels

    def finish(self, prediction: Tensor, frames: Sequence[Tensor], model: Architecture) -> Tensor:
        """What the model returns. `frames` are its two inputs."""
        return prediction

    def loss(self, output: ModelOutput, truth: Tensor) -> LossTerms:
        """Added to the loss in training."""
        return 0.0

    # What the framework asks.

    @classmethod
    def is_inherent(cls, architecture: type[Architecture]) -> bool:
        """Whether this architecture always works so, and the flag has nothing to switch."""
        return False

    def identity(self) -> dict[str, Any] | None:
        """What decides the weights, if that is not its settings as they were given."""
        return None

    def overrides(self, hook: str) -> bool:
        """In its class, or by a wrapper on this very object."""
        return getattr(getattr(self, hook), "__func__", None) is not _IDLE_HOOKS[hook]

    @classmethod
    def changes_model(cls) -> bool:
        return any(getattr(cls, hook) is not getattr(Technique, hook) for hook in _IDLE_HOOKS)

    @classmethod
    def changes_weights(cls) -> bool:
        return cls.changes_model() or cls.loss is not Technique.loss

    def check_applies(self, architecture: type[Architecture]) -> None:
        obstacle = self.obstacle(architecture)
        if obstacle:
            raise self._refusal(architecture, obstacle)

    def check_hooks_are_called(self, architecture: type[Architecture]) -> None:
        """Before a training, whose row would otherwise be that of a model without this technique."""
        if self.overrides("adjust_kernels") and not issubclass(architecture, KernelArchitecture):
            raise self._refusal(architecture, "it has no separable kernels to adjust")
        if self.overrides("prepare") and not architecture.network_sees_frames:
            raise self._refusal(architecture, "its networks never see the frames that `prepare` would change")

    def _refusal(self, architecture: type[Architecture], reason: str) -> DoesNotApplyError:
        return DoesNotApplyError(f"{self.name} does not apply to {architecture.name}: {reason}")

    @property
    def module_name(self) -> str:
        """Its name as a submodule, which torch refuses to be that of a method, such as `half`."""
        return f"{self.name}_" if hasattr(nn.ModuleDict(), self.name) else self.name

    def add_to(self, model: Architecture) -> None:
        if self.changes_model():
            model.techniques[self.module_name] = self
            self.attach(model)


# The hooks that change the model, as they are when they do nothing.
_IDLE_HOOKS = {hook: getattr(Technique, hook) for hook in ("adapt", "attach", "prepare", "adjust_kernels", "finish")}


def adapted(
    architecture: type[Architecture], settings: dict[str, Any], techniques: Sequence[Technique]
) -> tuple[type[Architecture], dict[str, Any]]:
    """The class to build and its arguments. It refuses a technique that does not apply."""
    for technique in techniques:
        technique.check_applies(architecture)
        architecture, settings = technique.adapt(architecture, settings)
    return architecture, settings


def assemble(
    architecture: type[Architecture], settings: dict[str, Any], techniques: Sequence[Technique], backend: str = "auto"
) -> Architecture:
    """Every model is built here, whether it is to be trained or loaded."""
    architecture, settings = adapted(architecture, settings, techniques)
    model = architecture(**settings)
    model.backend = backend
    for technique in techniques:
        technique.add_to(model)
    return model


def built_in_techniques() -> list[type[Technique]]:
    """The paper's in its order, and then ours."""
    techniques = filter(is_built_in, defined(Technique))
    return sorted(techniques, key=lambda technique: (not technique.section, technique.section, technique.name))
