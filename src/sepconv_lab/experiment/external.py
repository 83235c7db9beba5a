"""`method=external`: someone else's model, built, given its weights and adapted to our conventions."""

import contextlib
import functools
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate

from sepconv_lab.config.schema import ExternalMethod
from sepconv_lab.experiment.components import files_digest, find_target
from sepconv_lab.inference.external import Adapted, load_exported
from sepconv_lab.inference.repository import Repository
from sepconv_lab.utils import user_code
from sepconv_lab.utils.errors import InputError, is_out_of_memory
from sepconv_lab.utils.state_dicts import fitted
from sepconv_lab.utils.tensor_files import read_tensors

_CONVENTIONS = {"value_range", "size_multiple", "padding", "inputs", "time", "time_as", "arguments"}

logger = logging.getLogger(__name__)


def open_external(settings: ExternalMethod) -> tuple[str, dict[str, Any], Adapted, torch.nn.Module | None]:
    """Its label, its identity, the method, and its networks if it has any."""
    in_repository: Callable[[], Any] = contextlib.nullcontext
    if settings.path:
        in_repository = Repository(settings.path).active

    sources: list[Path] = []
    if settings.exported:
        label = settings.exported.stem
        model = load_exported(settings.exported)
    else:
        label = str(settings.model["_target_"]).rpartition(".")[2]
        with in_repository():
            model, sources = build("method.model", settings.model)

    networks = _networks_of(model)
    if settings.weights:
        _load_weights(settings.weights, _weighted_part(model, networks, settings.weights_into), label)
    if not settings.exported:
        networks.eval()

    function = _attribute(model, settings.call, "call") if settings.call else model
    if not callable(function):
        raise InputError(f"{label} cannot be called with two frames: name its method, as method.call=inference")

    def call(*inputs: Any, **named: Any) -> Any:
        try:
            with in_repository():
                return function(*inputs, **named)
        except Exception as error:
            if is_out_of_memory(error) or settings.exported:
                raise
            with user_code.explained(f"method {label} failed (see method.call, .inputs, .time and .size_multiple)"):
                raise

    conventions = settings.model_dump(include=_CONVENTIONS)
    method = Adapted(call, settings.channel_order == "bgr", output=_output_keys(settings), **conventions)

    identity = settings.model_dump(mode="json", exclude={"label", "weights", "exported", "path"}, exclude_defaults=True)
    stored = [path for path in (settings.exported, settings.weights) if path]
    identity |= files_identity(stored, sources, settings.model)
    return settings.label or label, identity, method, networks or None


def _networks_of(model: Any) -> torch.nn.ModuleList:
    if isinstance(model, torch.nn.Module):
        return torch.nn.ModuleList([model])
    # Some releases keep their networks as attributes of a plain class.
    attributes = getattr(model, "__dict__", {}).values()
    return torch.nn.ModuleList(value for value in attributes if isinstance(value, torch.nn.Module))


def _output_keys(settings: ExternalMethod) -> list[int | str]:
    if settings.output is None:
        return []
    if isinstance(settings.output, list):
        return settings.output
    return [settings.output]


def _attribute(model: Any, names: str, key: str) -> Any:
    try:
        return functools.reduce(getattr, names.split("."), model)
    except AttributeError as error:
        raise InputError(f"method.{key}={names}: {error}") from error


def _weighted_part(model: Any, networks: torch.nn.ModuleList, name: str | None) -> torch.nn.Module:
    part = None
    if name:
        part = _attribute(model, name, "weights_into")
    elif len(networks) == 1:
        part = networks[0]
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


def build(key: str, section: dict[str, Any]) -> tuple[Any, list[Path]]:
    """What a `_target_` makes, and its source files: editing those must not bring back old results."""
    with user_code.explained(f"cannot build {section['_target_']}, the {key}._target_"):
        target = find_target(section["_target_"])
        made = instantiate(section, _convert_="all")
    sources = user_code.source_files(made) + user_code.source_files(target)
    module = inspect.getmodule(getattr(made, "func", made))
    own_file = getattr(module, "__file__", None)
    if own_file:
        sources.insert(0, Path(own_file))
    return made, list(dict.fromkeys(sources))


def files_identity(stored: list[Path], sources: list[Path], section: dict[str, Any]) -> dict[str, str]:
    identity = {"file": user_code.digest_with_code(stored, sources[:1])}
    if sources[1:]:
        identity["imports"] = user_code.code_digest(sources[1:])
    named_files = files_digest(section)
    if named_files:
        identity["files"] = named_files
    return identity
