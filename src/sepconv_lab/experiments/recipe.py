"""The parts that a training is made of, opened from its config."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepconv_lab import storage
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.errors import InputError
from sepconv_lab.experiments.methods import OpenEstimator, open_estimator
from sepconv_lab.experiments.parts import Part, open_part
from sepconv_lab.experiments.schema import Config, OwnData, SyntheticData, VimeoData
from sepconv_lab.models.architecture import Architecture, Blueprint
from sepconv_lab.models.checkpoint import model_file, read_model
from sepconv_lab.models.component import is_plain
from sepconv_lab.models.technique import Technique

# A name is short for a `_target_`.
LOSSES = {
    name: f"sepconv_lab.training.losses.{name}"
    for name in ("l1", "log_mse", "sharp_psnr", "charbonnier", "sharp_charbonnier", "laplacian")
}
OPTIMIZERS = {
    "adam": "torch.optim.Adam",
    "adamax": "torch.optim.Adamax",
    "adamw": "torch.optim.AdamW",
    "soap": "sepconv_lab.training.soap.Soap",
}


@dataclass(frozen=True)
class Recipe:
    architecture: Part
    techniques: dict[str, Part]  # Those that are on, and change the weights.
    loss: Part
    optimizer: Part
    callbacks: list[Part]
    loggers: list[Part]
    estimator: OpenEstimator | None  # If a technique takes one.
    init: Path | None

    def build_techniques(self) -> dict[str, Technique]:
        own = {"estimator": self.estimator.own} if self.estimator else {}
        return {
            flag: part.build(**own if part.target.takes("estimator") else {}) for flag, part in self.techniques.items()
        }

    def blueprint(self, techniques: Sequence[Technique]) -> Blueprint:
        return Blueprint(self.architecture.target, self.architecture.arguments(), techniques)

    def initial_weights(self) -> dict[str, Tensor]:
        return read_model(self.init, self.objects())[1] if self.init else {}

    def objects(self) -> dict[str, Any]:
        """The settings that a checkpoint only names."""
        parts = self.architecture, *self.techniques.values()
        nested = {key: value for part in parts if part.files for key, value in part.arguments().items()}
        nested = {key: value for key, value in nested.items() if not (is_plain(value) or isinstance(value, Path))}
        return nested | {"estimator": self.estimator and self.estimator.own}

    @property
    def has_users_code(self) -> bool:
        parts = self.architecture, *self.techniques.values(), self.loss, self.optimizer, *self.callbacks
        return any(part.files for part in parts)


def open_architecture(config: Config) -> Part:
    sizes = {key: getattr(config.model, key) for key in type(config.model).model_fields}
    return open_part(config, "architecture", config.architecture, Architecture, sizes)


def open_techniques(config: Config) -> dict[str, Part]:
    """All that the config declares, on or off."""
    found = {}
    for flag in config.techniques:
        section = config.value(flag)  # Where it is one of the schema's, those keys are not the technique's.
        found[flag] = open_part(config, flag, getattr(section, "others", section), Technique)
    return found


def open_recipe(config: Config, declared: dict[str, Part]) -> Recipe:
    on = {flag: part for flag, part in declared.items() if config.techniques[flag] and part.target.changes_weights()}
    loss = config.loss if isinstance(config.loss, dict) else _named("loss", config.loss, LOSSES)
    optimizer = config.optimizer.others
    if "_target_" not in optimizer:
        optimizer |= _named("optimizer.name", config.optimizer.name, OPTIMIZERS)
    return Recipe(
        open_architecture(config),
        on,
        open_part(config, "loss", loss, inputs=2),
        open_part(config, "optimizer", optimizer, offered={"lr": config.optimizer.lr}, inputs=-1),
        _lightning_parts(config, "callbacks"),
        _lightning_parts(config, "logger"),
        open_estimator(config) if any(part.target.takes("estimator") for part in on.values()) else None,
        model_file(config.init) if config.init else None,
    )


def _named(key: str, name: str, targets: dict[str, str]) -> dict[str, str]:
    if name not in targets:
        raise InputError(f"{key}={name}: choose from {', '.join(targets)}, or give a _target_ of your own")
    return {"_target_": targets[name]}


def _lightning_parts(config: Config, name: str) -> list[Part]:
    """One, a list of them, or a dictionary of them. Where a logger writes is the run's folder by default."""
    given = config.trainer.others.get(name) or []
    if isinstance(given, dict):
        given = [given] if "_target_" in given else list(given.values())
    sections = given if isinstance(given, list) else [given]
    return [open_part(config, f"trainer.{name}", each, offered={"save_dir": None}) for each in sections]


def open_data(config: Config) -> TrainingData:
    settings, crop = config.data, config.crop
    if isinstance(settings, OwnData):
        from sepconv_lab.data.own_training import own_data

        part = open_part(config, "data", settings.others, offered={"crop": crop, "data_root": config.data_root})
        # The content stands for where it is.
        places = {key for key, value in part.settings.items() if isinstance(value, str | Path) and Path(value).is_dir()}
        identity = storage.digest({key: value for key, value in part.identity.items() if key not in places})
        with torch.random.fork_rng([]):
            items = part.build()
        with part.explained():
            return own_data(items, crop, settings.validation_share, identity)
    if isinstance(settings, SyntheticData):
        from sepconv_lab.data import synthetic

        if settings.name == "staged":
            from sepconv_lab.data.staged import staged_data

            return staged_data(settings.max_motion)
        if settings.name == "broadcast":
            from sepconv_lab.data.broadcast import broadcast_data

            return broadcast_data(settings.max_motion)
        return synthetic.synthetic_data(settings.max_motion)
    if isinstance(settings, VimeoData):
        from sepconv_lab.data.vimeo import vimeo_data

        return vimeo_data(settings.root, crop, settings.validation_share)
    from sepconv_lab.data.videos import video_data

    if settings.short_side and crop > settings.short_side:
        raise InputError(
            f"crop={crop} is larger than the frames, which data.short_side reduces to {settings.short_side}"
        )
    return video_data(settings.root, crop, settings.short_side, settings.validation_share)


def data_key(config: Config) -> Any:
    """Jobs with the same one can share their data."""
    return config.data.model_dump_json(), config.crop, config.data_root
