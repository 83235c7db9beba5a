"""What `task=evaluate` scores: a checkpoint, a baseline, or someone else's model."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from sepconv_lab import storage
from sepconv_lab.errors import InputError, describe
from sepconv_lab.experiments.schema import Config, ExternalMethod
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


def open_method(config: Config) -> Scored:
    name = config.method.name
    if isinstance(config.method, ExternalMethod):
        return _external(config.method)
    if name in baselines.BASELINES:
        return Scored(name, {"name": name}, baselines.BASELINES[name])
    wanted = config.checkpoint if name == "model" and config.checkpoint else Path(name)
    path = model_file(wanted)
    model = load_model(path, config.backend)
    label = path.resolve().parent.name if path.name == MODEL_FILE else wanted.stem
    return Scored(label, {"name": "model", "file": storage.file_digest(path)}, model, model, path.resolve())


def _external(settings: ExternalMethod) -> Scored:
    files = [path for path in (settings.exported, settings.weights) if path]
    if settings.exported:
        model, label = load_exported(settings.exported), settings.exported.stem
    else:
        label = str(settings.model["_target_"]).rpartition(".")[2]
        try:
            model = instantiate(settings.model, _convert_="all")
        except InstantiationException as error:
            raise InputError(
                f"cannot build {settings.model['_target_']}: {describe(error.__cause__ or error)}"
            ) from error
        if not callable(model):
            raise InputError(f"{settings.model['_target_']} must make something to call with two frames")
        # Its source is part of what is scored, so that editing it does not bring back old scores.
        if source := getattr(inspect.getmodule(getattr(model, "func", model)), "__file__", None):
            files.append(Path(source))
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
