"""What `task=evaluate` scores: a checkpoint, a baseline, or someone else's model."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from sepconv_lab import storage
from sepconv_lab.architectures.motion_prior.estimators import Estimator, patches
from sepconv_lab.architectures.motion_prior.heads import Flow
from sepconv_lab.errors import InputError, describe
from sepconv_lab.experiments.schema import Config, ExternalEstimator, ExternalMethod
from sepconv_lab.models import baselines
from sepconv_lab.models.checkpoint import MODEL_FILE, load_model, model_file, read_tensors
from sepconv_lab.models.ensemble import Method
from sepconv_lab.models.external import Adapted, load_exported


@dataclass(frozen=True)
class Scored:
    label: str
    identity: dict[str, Any]
    method: Method
    module: torch.nn.Module | None = None  # Whatever has to move to the device.
    source: Path | None = None


@dataclass(frozen=True)
class OpenEstimator:
    identity: dict[str, Any]
    estimator: Estimator


def open_estimator(config: Config) -> OpenEstimator:
    identity = config.estimator.model_dump(mode="json")
    if not isinstance(config.estimator, ExternalEstimator):
        return OpenEstimator(identity, patches)
    estimator, sources = _instantiate(config.estimator.model)
    if isinstance(estimator, torch.nn.Module):
        estimator.eval()
    return OpenEstimator(identity | {"file": storage.file_digest(*sources)}, estimator)


def training_estimator(config: Config) -> Estimator:
    return open_estimator(config).estimator if config.techniques.motion_prior else patches


def open_method(config: Config) -> Scored:
    name = config.method.name
    if isinstance(config.method, ExternalMethod):
        return _external(config.method)
    if name in baselines.BASELINES:
        return Scored(name, {"name": name}, baselines.BASELINES[name])
    motion = open_estimator(config)
    own = None if motion.estimator is patches else motion.estimator
    suffix = f" with {str(motion.identity['model']['_target_']).rpartition('.')[2]}" if own else ""
    if name == "flow":
        return Scored(name + suffix, {"name": name, "estimator": motion.identity}, Flow(motion.estimator))
    wanted = config.checkpoint if name == "model" and config.checkpoint else Path(name)
    path = model_file(wanted)
    model = load_model(path, config.backend, estimator=own)
    label = path.resolve().parent.name if path.name == MODEL_FILE else wanted.stem
    identity: dict[str, Any] = {"name": "model", "file": storage.file_digest(path)}
    if own and model.prior:
        label, identity = label + suffix, identity | {"estimator": motion.identity}
    return Scored(label, identity, model, model, path.resolve())


def _external(settings: ExternalMethod) -> Scored:
    files = [path for path in (settings.exported, settings.weights) if path]
    if settings.exported:
        model, label = load_exported(settings.exported), settings.exported.stem
    else:
        label = str(settings.model["_target_"]).rpartition(".")[2]
        model, sources = _instantiate(settings.model)
        files += sources
    module = model if isinstance(model, torch.nn.Module) else None
    if settings.weights:
        try:
            torch.nn.Module.load_state_dict(model, read_tensors(settings.weights))
        except (RuntimeError, AttributeError) as error:
            raise InputError(
                f"{settings.weights} does not fit {label}: {' '.join(str(error).split())[:300]}"
            ) from error
    if module and not settings.exported:
        module.eval()
    identity = settings.model_dump(mode="json", exclude={"label", "weights", "exported"}) | {
        "file": storage.file_digest(*files)
    }
    adapted = Adapted(model, settings.channel_order == "bgr", settings.value_range, settings.size_multiple)
    return Scored(settings.label or label, identity, adapted, module)


def _instantiate(settings: dict[str, Any]) -> tuple[Any, list[Path]]:
    """What a `_target_` makes, and its source file: editing that must not bring back old results."""
    try:
        made = instantiate(settings, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"cannot build {settings['_target_']}: {describe(error.__cause__ or error)}") from error
    if not callable(made):
        raise InputError(f"{settings['_target_']} must make something to call with two frames")
    source = getattr(inspect.getmodule(getattr(made, "func", made)), "__file__", None)
    return made, [Path(source)] if source else []
