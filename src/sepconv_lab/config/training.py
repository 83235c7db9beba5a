"""The components of a training, as its config names them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepconv_lab import storage
from sepconv_lab.checkpoints.model_files import model_file, read_model
from sepconv_lab.config.components import ComponentSpec, resolve_component
from sepconv_lab.config.methods import EstimatorSpec, open_estimator
from sepconv_lab.config.schema import Config
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.data.user_training import user_data
from sepconv_lab.errors import InputError
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.component import is_plain
from sepconv_lab.nn.model_config import ModelConfig
from sepconv_lab.nn.technique import Technique

# A name is short for a `_target_`.
OPTIMIZERS = {
    "adam": "torch.optim.Adam",
    "adamax": "torch.optim.Adamax",
    "adamw": "torch.optim.AdamW",
    "factored_soap": "sepconv_lab.training.soap.FactoredSoap",
    "soap": "sepconv_lab.training.soap.Soap",
}
STEP_COUNTS = "T_max", "total_steps", "total_iters"  # What torch's schedulers call the length of a training.


@dataclass(frozen=True)
class TrainingSpec:
    architecture: ComponentSpec
    techniques: dict[str, ComponentSpec]  # Those that are on, and change the weights.
    loss: ComponentSpec
    optimizer: ComponentSpec
    callbacks: list[ComponentSpec]
    loggers: list[ComponentSpec]
    estimator: EstimatorSpec | None  # If a technique takes one.
    init: Path | None
    scheduler: ComponentSpec | None = None
    augmentation: ComponentSpec | None = None

    def build_techniques(self) -> dict[str, Technique]:
        own = {"estimator": self.estimator.own} if self.estimator else {}
        return {
            flag: component.build(**own if component.target.takes("estimator") else {})
            for flag, component in self.techniques.items()
        }

    def model_config(self, techniques: Sequence[Technique]) -> ModelConfig:
        return ModelConfig(self.architecture.target, self.architecture.arguments(), techniques)

    def initial_weights(self) -> dict[str, Tensor]:
        return read_model(self.init, self.objects())[1] if self.init else {}

    def objects(self) -> dict[str, Any]:
        """The settings that a checkpoint only names."""
        components = self.architecture, *self.techniques.values()
        nested = {
            key: value for component in components if component.files for key, value in component.arguments().items()
        }
        nested = {key: value for key, value in nested.items() if not (is_plain(value) or isinstance(value, Path))}
        return nested | {"estimator": self.estimator and self.estimator.own}

    @property
    def has_users_code(self) -> bool:
        components = self.architecture, *self.techniques.values(), self.loss, self.optimizer, *self.callbacks
        return any(each and each.files for each in (*components, self.scheduler, self.augmentation))


def open_architecture(config: Config) -> ComponentSpec:
    sizes = {key: getattr(config.model, key) for key in type(config.model).model_fields}
    return resolve_component(config, "architecture", config.architecture, Architecture, sizes)


def open_techniques(config: Config) -> dict[str, ComponentSpec]:
    """All that the config declares, on or off."""
    found = {}
    for flag in config.techniques:
        section = config.value(flag)  # Where it is one of the schema's, those keys are not the technique's.
        found[flag] = resolve_component(config, flag, getattr(section, "others", section), Technique)
    return found


def resolve_training(config: Config, declared: dict[str, ComponentSpec]) -> TrainingSpec:
    on = {
        flag: component
        for flag, component in declared.items()
        if config.techniques[flag] and component.target.changes_weights()
    }
    optimizer = config.optimizer.others
    if "_target_" not in optimizer:
        if (name := config.optimizer.name) not in OPTIMIZERS:
            raise InputError(
                f"optimizer.name={name}: choose from {', '.join(OPTIMIZERS)}, or give a _target_ of your own"
            )
        optimizer["_target_"] = OPTIMIZERS[name]
    elif config.optimizer.min_lr is not None and config.optimizer.schedule != "cosine":
        optimizer["min_lr"] = config.optimizer.min_lr  # It is that optimiser's own.
    augments = config.augmentation is not None and "augmentation" not in config.techniques
    return TrainingSpec(
        open_architecture(config),
        on,
        resolve_component(config, "loss", config.loss, inputs=2),
        resolve_component(config, "optimizer", optimizer, offered={"lr": config.optimizer.lr}, inputs=-1),
        _lightning_components(config, "callbacks"),
        _lightning_components(config, "logger"),
        open_estimator(config) if any(component.target.takes("estimator") for component in on.values()) else None,
        model_file(config.init) if config.init else None,
        _scheduler(config),
        resolve_component(config, "augmentation", config.augmentation, inputs=1) if augments else None,
    )


def _scheduler(config: Config) -> ComponentSpec | None:
    """Those of torch's that need the number of steps are given it when the plan knows it."""
    if not isinstance(section := config.optimizer.schedule, dict):
        return None
    offered = dict.fromkeys(STEP_COUNTS) | {"max_lr": config.optimizer.lr}
    found = resolve_component(config, "optimizer.schedule", section, offered=offered, inputs=-1)
    return replace(found, offered=found.offered | {"mode": "max"}) if waits_for_validation(found) else found


def waits_for_validation(scheduler: ComponentSpec | None) -> bool:
    target = scheduler and scheduler.target
    return isinstance(target, type) and issubclass(target, torch.optim.lr_scheduler.ReduceLROnPlateau)


def _lightning_components(config: Config, name: str) -> list[ComponentSpec]:
    """One, a list of them, or a dictionary of them. Where a logger writes is the run's folder by default."""
    given = config.trainer.others.get(name) or []
    if isinstance(given, dict):
        given = [given] if "_target_" in given else list(given.values())
    sections = given if isinstance(given, list) else [given]
    return [resolve_component(config, f"trainer.{name}", each, offered={"save_dir": None}) for each in sections]


def open_data(config: Config) -> TrainingData:
    """A `_target_` makes a `TrainingData`, as the built-in ones do, or else a sequence of clips."""
    section, crop = config.data.others, config.largest_crop
    is_ours = config.data.target.startswith("sepconv_lab.")
    share = 0.1 if is_ours else section.pop("validation_share", 0.1)
    if type(share) not in (int, float) or not 0 <= share < 1:
        raise InputError(f"data.validation_share={share}: should be from 0 to less than 1")
    component = resolve_component(config, "data", section, offered={"crop": crop, "data_root": config.data_root})
    with torch.random.fork_rng([]):
        if isinstance(items := component.build(), TrainingData):
            return items
    # The content stands for where it is.
    folders = {key for key, each in component.settings.items() if isinstance(each, str | Path) and Path(each).is_dir()}
    identity = storage.digest({key: value for key, value in component.identity.items() if key not in folders})
    with component.explained():
        return user_data(items, crop, share, identity)


def data_key(config: Config) -> Any:
    """Jobs with the same one can share their data."""
    return config.data.model_dump_json(), config.largest_crop, config.data_root
