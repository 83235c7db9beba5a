"""The components of a training, as its config names them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from sepconv_lab.checkpoints.model_files import model_file
from sepconv_lab.config.schema import Config, Model
from sepconv_lab.data.benchmark_frames import BenchmarkFrames
from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.data.user_training import folder_digest, user_data
from sepconv_lab.experiment.components import ComponentSpec, named_folders, resolve_component
from sepconv_lab.experiment.methods import EstimatorSpec, open_estimator
from sepconv_lab.experiment.signatures import FIRST_OF_A_CLASS
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.component import is_plain
from sepconv_lab.nn.technique import Technique, adapted
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

# A name is short for a `_target_`.
OPTIMIZERS = {
    "adam": "torch.optim.Adam",
    "adamax": "torch.optim.Adamax",
    "adamw": "torch.optim.AdamW",
    "factored_soap": "sepconv_lab.training.soap.FactoredSoap",
    "soap": "sepconv_lab.training.soap.Soap",
}
STEP_COUNTS = "T_max", "total_steps", "total_iters"  # What torch's schedulers call the length of a training.
_VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class TrainingSpec:
    architecture: ComponentSpec
    techniques: dict[str, ComponentSpec]  # By their flags: those that are on, and change the weights.
    estimator: EstimatorSpec | None  # If a technique takes one.
    init: Path | None
    loss: ComponentSpec
    optimizer: ComponentSpec
    scheduler: ComponentSpec | None
    augmentation: ComponentSpec | None
    callbacks: list[ComponentSpec]
    loggers: list[ComponentSpec]

    def build_techniques(self) -> list[Technique]:
        return [technique.build() for technique in self.techniques.values()]

    def model_class(self, techniques: list[Technique]) -> type[Architecture]:
        """What these make of the architecture. It refuses one that does not apply."""
        architecture, _ = adapted(self.architecture.target, self.architecture.arguments(), techniques)
        for technique in techniques:
            technique.check_hooks_are_called(architecture)
        return architecture

    def objects(self) -> dict[str, Any]:
        """The settings that a checkpoint only names, and that must be given again when it is loaded."""
        objects = {}
        for component in (self.architecture, *self.techniques.values()):
            if not component.files:
                continue
            for key, value in component.arguments().items():
                if not is_plain(value) and not isinstance(value, Path):
                    objects[key] = value
        if self.estimator:
            objects["estimator"] = self.estimator.own
        return objects

    @property
    def components(self) -> list[ComponentSpec]:
        components = [self.architecture, *self.techniques.values(), self.loss, self.optimizer, *self.callbacks]
        return components + list(filter(None, [self.scheduler, self.augmentation]))

    @property
    def has_users_code(self) -> bool:
        return any(component.files for component in self.components)


def open_architecture(config: Config) -> ComponentSpec:
    sizes = {key: getattr(config.model, key) for key in Model.model_fields}
    return resolve_component(config, "architecture", config.architecture, Architecture, sizes)


def open_techniques(config: Config) -> dict[str, ComponentSpec]:
    """All that the config declares, on or off."""
    declared = {}
    for flag in config.techniques:
        # The ensemble's size and reduction are the scorer's, and not its class's.
        section = config.ensemble.others if flag == "ensemble" else config.value(flag)
        declared[flag] = resolve_component(config, flag, section, Technique)
    return declared


def resolve_training(config: Config, declared: dict[str, ComponentSpec]) -> TrainingSpec:
    techniques = {}
    estimator = None
    for flag, technique in declared.items():
        if not config.techniques[flag] or not technique.target.changes_weights():
            continue
        if technique.target.takes("estimator") and "estimator" not in technique.settings:
            estimator = estimator or open_estimator(config)
            technique = replace(technique, offered={"estimator": estimator.own})
        techniques[flag] = technique

    augmentation = None
    if config.augmentation is not None:
        augmentation = resolve_component(config, "augmentation", config.augmentation, inputs=1)
    return TrainingSpec(
        architecture=open_architecture(config),
        techniques=techniques,
        estimator=estimator,
        init=model_file(config.init) if config.init else None,
        loss=resolve_component(config, "loss", config.loss, inputs=2),
        optimizer=_optimizer(config),
        scheduler=_scheduler(config),
        augmentation=augmentation,
        callbacks=_lightning_components(config, "callbacks"),
        loggers=_lightning_components(config, "logger"),
    )


def _optimizer(config: Config) -> ComponentSpec:
    settings = config.optimizer
    section = settings.others
    if "_target_" not in section:
        if settings.name not in OPTIMIZERS:
            names = ", ".join(OPTIMIZERS)
            raise InputError(f"optimizer.name={settings.name}: choose from {names}, or give a _target_ of your own")
        section["_target_"] = OPTIMIZERS[settings.name]
    elif settings.min_lr is not None and settings.schedule != "cosine":
        section["min_lr"] = settings.min_lr  # Like any key that the schedule has no use for, it is the optimiser's.
    return resolve_component(config, "optimizer", section, offered={"lr": settings.lr}, inputs=FIRST_OF_A_CLASS)


def _scheduler(config: Config) -> ComponentSpec | None:
    section = config.optimizer.schedule
    if not isinstance(section, dict):
        return None
    offered: dict[str, Any] = dict.fromkeys(STEP_COUNTS)  # Their value is given once the experiment knows it.
    offered["max_lr"] = config.optimizer.lr
    scheduler = resolve_component(config, "optimizer.schedule", section, offered=offered, inputs=FIRST_OF_A_CLASS)
    if waits_for_validation(scheduler):
        return replace(scheduler, offered=scheduler.offered | {"mode": "max"})  # It is given a PSNR.
    return scheduler


def waits_for_validation(scheduler: ComponentSpec | None) -> bool:
    if scheduler is None or not isinstance(scheduler.target, type):
        return False
    return issubclass(scheduler.target, torch.optim.lr_scheduler.ReduceLROnPlateau)


def _lightning_components(config: Config, name: str) -> list[ComponentSpec]:
    """One, a list of them, or a dictionary of them. Where a logger writes is the run's folder by default."""
    given = config.trainer.others.get(name) or []
    if isinstance(given, list):
        sections = given
    elif isinstance(given, dict) and "_target_" not in given:
        sections = list(given.values())
    else:
        sections = [given]
    return [resolve_component(config, f"trainer.{name}", section, offered={"save_dir": None}) for section in sections]


def open_data(config: Config, benchmarks: list[Benchmark]) -> TrainingData:
    """A `_target_` makes a `TrainingData`, as the built-in ones do, or else a sequence of clips."""
    section = config.data.others
    share = _VALIDATION_SHARE
    if not config.data.target.startswith("sepconv_lab."):  # Ours split themselves.
        share = section.pop("validation_share", share)
    if type(share) not in (int, float) or not 0 <= share < 1:
        raise InputError(f"data.validation_share={share}: should be from 0 to less than 1")

    benchmark_frames = BenchmarkFrames(benchmarks)
    offered = {"crop": config.largest_crop, "data_root": config.data_root, "benchmark_frames": benchmark_frames}
    offered["on_gpu"] = config.trainer.accelerator != "cpu" and torch.cuda.is_available()
    component = resolve_component(config, "data", section, offered=offered)
    with torch.random.fork_rng([]):
        items = component.build()
    if isinstance(items, TrainingData):
        return items

    identity = component.identity
    for key, value in component.settings.items():
        folders = named_folders(value)
        if folders and isinstance(value, str | Path):
            del identity[key]  # The content stands for where it is.
        if folders:
            identity[f"{key} holds"] = [folder_digest(folder) for folder in folders]
    with component.explained():
        return user_data(items, config.largest_crop, share, storage.digest(identity), benchmark_frames)


def data_key(config: Config) -> Any:
    """Jobs with the same one can share their data."""
    return config.data.model_dump_json(), config.largest_crop, config.data_root, tuple(config.benchmarks)
