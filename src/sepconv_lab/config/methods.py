"""What `task=evaluate` scores: a checkpoint, a baseline, or someone else's model."""

import contextlib
import functools
import inspect
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate

from sepconv_lab import storage, user_code
from sepconv_lab.checkpoints.model_files import BUILT_IN, MODEL_FILE, load_model, model_digest, model_file
from sepconv_lab.checkpoints.released import releases
from sepconv_lab.checkpoints.state_dicts import fitted
from sepconv_lab.checkpoints.tensor_files import read_tensors
from sepconv_lab.config.components import files_digest
from sepconv_lab.config.schema import Config, ExternalEstimator, ExternalMethod
from sepconv_lab.errors import InputError, is_out_of_memory
from sepconv_lab.inference import baselines
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.inference.external import Adapted, load_exported
from sepconv_lab.inference.repository import Repository
from sepconv_lab.motion.estimators import Estimator, patches
from sepconv_lab.motion.flow import Flow

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MethodSpec:
    label: str
    identity: dict[str, Any]
    method: Method
    module: torch.nn.Module | None = None  # Whatever has to move to the device.
    source: Path | None = None


@dataclass(frozen=True)
class EstimatorSpec:
    identity: dict[str, Any]
    own: Estimator | None = None  # The user's.


def open_estimator(config: Config) -> EstimatorSpec:
    identity = config.estimator.model_dump(mode="json")
    if not isinstance(config.estimator, ExternalEstimator):
        return EstimatorSpec(identity)
    user_code.add_to_path([*config.code_path, Path.cwd()])
    estimator, sources = _instantiate("estimator.model", config.estimator.model)
    if not callable(estimator):
        raise InputError(f"{config.estimator.model['_target_']} must make something to call with two frames")
    if isinstance(estimator, torch.nn.Module):
        estimator.eval()
    return EstimatorSpec(identity | _files_identity([], sources, config.estimator.model), estimator)


def open_method(config: Config) -> MethodSpec:
    name = config.method.name
    if isinstance(config.method, ExternalMethod):
        user_code.add_to_path([*config.code_path, Path.cwd()])
        return _external(config.method)
    if name in baselines.BASELINES:
        return MethodSpec(name, {"name": name}, baselines.BASELINES[name])
    motion = open_estimator(config)
    suffix = f" with {str(motion.identity['model']['_target_']).rpartition('.')[2]}" if motion.own else ""
    if name == "flow":
        return MethodSpec(name + suffix, {"name": name, "estimator": motion.identity}, Flow(motion.own or patches))
    if name not in ("model", *BUILT_IN, *releases()):
        raise InputError(f"method.name={name}: no such method")
    wanted = config.checkpoint if name == "model" and config.checkpoint else Path(name)
    path = model_file(wanted)
    model = load_model(path, config.backend, estimator=motion.own)
    label = path.resolve().parent.name if path.name == MODEL_FILE else wanted.stem
    identity: dict[str, Any] = {"name": "model", "file": model_digest(path)}
    if motion.own and any(each.takes("estimator") for each in (model, *model.attached)):
        label, identity = label + suffix, identity | {"estimator": motion.identity}
    if model.sees_neighbours and not config.method.neighbours:
        model.sees_neighbours, label, identity = False, f"{label} from two frames", identity | {"neighbours": False}
    if code := [file for each in (model, *model.attached) for file in user_code.source_files(type(each))]:
        identity["code"] = user_code.code_digest(code)
    return MethodSpec(label, identity, model, model, path.resolve())


def _external(settings: ExternalMethod) -> MethodSpec:
    active = Repository(settings.path).active if settings.path else contextlib.nullcontext
    if settings.exported:
        model, label, sources = load_exported(settings.exported), settings.exported.stem, list[Path]()
    else:
        label = str(settings.model["_target_"]).rpartition(".")[2]
        with active():
            model, sources = _instantiate("method.model", settings.model)
    # Some releases keep their networks as attributes of a plain class.
    inside = [model] if isinstance(model, torch.nn.Module) else list(getattr(model, "__dict__", {}).values())
    networks = torch.nn.ModuleList(each for each in inside if isinstance(each, torch.nn.Module))
    if settings.weights:
        _load_weights(settings.weights, _weighted_part(model, networks, settings.weights_into), label)
    if not settings.exported:
        networks.eval()
    function = _attribute(model, settings.call, "call") if settings.call else model
    if not callable(function):
        raise InputError(f"{label} cannot be called with two frames: name its method, as method.call=inference")

    def call(*inputs: Any, **named: Any) -> Any:
        try:
            with active():
                return function(*inputs, **named)
        except Exception as error:
            if is_out_of_memory(error) or settings.exported:
                raise
            with user_code.explained(f"method {label} failed (see method.call, .inputs, .time and .size_multiple)"):
                raise

    identity = settings.model_dump(mode="json", exclude={"label", "weights", "exported", "path"}, exclude_defaults=True)
    identity |= _files_identity(
        [path for path in (settings.exported, settings.weights) if path], sources, settings.model
    )
    output = (
        [] if settings.output is None else settings.output if isinstance(settings.output, list) else [settings.output]
    )
    conventions = settings.model_dump(
        include={"value_range", "size_multiple", "padding", "inputs", "time", "time_as", "arguments"}
    )
    adapted = Adapted(call, settings.channel_order == "bgr", output=output, **conventions)
    return MethodSpec(settings.label or label, identity, adapted, networks if len(networks) else None)


def _attribute(model: Any, names: str, key: str) -> Any:
    try:
        return functools.reduce(getattr, names.split("."), model)
    except AttributeError as error:
        raise InputError(f"method.{key}={names}: {error}") from error


def _weighted_part(model: Any, networks: torch.nn.ModuleList, name: str | None) -> torch.nn.Module:
    part = _attribute(model, name, "weights_into") if name else networks[0] if len(networks) == 1 else None
    if not isinstance(part, torch.nn.Module):
        raise InputError("method.weights need a torch module: name the attribute that is one, as method.weights_into=")
    return part


def _load_weights(path: Path, module: torch.nn.Module, label: str) -> None:
    content = read_tensors(path)
    try:
        weights, unused = fitted(content, module.state_dict())
    except InputError as error:
        raise InputError(f"{path} does not fit {label}: {error}") from error
    module.load_state_dict(weights, strict=False)
    if unused:
        logger.info("%s also holds %d tensors that %s does not use, such as %s", path, len(unused), label, unused[0])


def _instantiate(key: str, settings: dict[str, Any]) -> tuple[Any, list[Path]]:
    """What a `_target_` makes, and its source files: editing those must not bring back old results."""
    with user_code.explained(f"cannot build {settings['_target_']}, the {key}._target_"):
        target = user_code.locate(settings["_target_"])  # Hydra would hide why an import fails.
        made = instantiate(settings, _convert_="all")
    first = getattr(inspect.getmodule(getattr(made, "func", made)), "__file__", None)
    sources = [*([Path(first)] if first else []), *user_code.source_files(made), *user_code.source_files(target)]
    return made, list(dict.fromkeys(sources))


def _files_identity(stored: list[Path], sources: list[Path], settings: dict[str, Any]) -> dict[str, str]:
    imports = {"imports": user_code.code_digest(sources[1:])} if sources[1:] else {}
    return {"file": storage.file_digest(*stored, *sources[:1]), **imports} | (
        {"files": named} if (named := files_digest(settings)) else {}
    )
