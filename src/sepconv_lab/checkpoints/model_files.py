"""A model to and from its checkpoint. docs/formats.md describes the file."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.checkpoints import released
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.component import Component, T, defined, find, is_built_in, is_plain
from sepconv_lab.nn.technique import Technique
from sepconv_lab.utils import hub, storage, user_code
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.state_dicts import tensor_sets
from sepconv_lab.utils.tensor_files import FORMAT, HEADER_KEY, PREFIX, read_tensors, write_safetensors, write_tensors

MODEL_FILE = "model.ckpt"
DEFAULT_MODEL = "swift"
BUILT_IN = (DEFAULT_MODEL, "crisp", "compact")  # Those inside the package.


def header(model: Architecture) -> dict[str, Any]:
    found = {"format": FORMAT, "architecture": _stored(model), "techniques": list(map(_stored, model.attached))}
    if model.only_midpoints is not None and model.takes_time and model.learns_time:
        found["only_midpoints"] = bool(model.only_midpoints)
    if model.attached and model.attached[0].progress < 1:
        found["progress"] = model.attached[0].progress.item()
    return found


def _stored(component: Component) -> dict[str, Any]:
    """A setting that is an object is only named, and must be given again."""
    settings = {key: str(value) if isinstance(value, Path) else value for key, value in component.settings.items()}
    objects = {key: value for key, value in settings.items() if not is_plain(value)}
    named = {key: value if hasattr(value, "__qualname__") else type(value) for key, value in objects.items()}
    return {
        "name": component.stored_name(),
        "settings": {key: value for key, value in settings.items() if key not in objects},
        "needs": {key: f"{value.__module__}.{value.__qualname__}" for key, value in named.items()},
    }


def save_model(path: Path, model: Architecture) -> None:
    weights = {key: weight.cpu() for key, weight in _uncompiled(model.state_dict()).items()}
    if path.suffix.lower() == ".safetensors":
        write_safetensors(path, header(model), weights)
    else:
        prefixed = {PREFIX + key: weight for key, weight in weights.items()}
        write_tensors(path, {HEADER_KEY: header(model), "state_dict": prefixed})


def model_file(path: str | os.PathLike[str]) -> Path:
    """The checkpoint that a path means: itself, a run folder's finished model, or a model by name."""
    path = Path(path).expanduser()
    if path.as_posix().startswith(hub.PREFIX):
        return hub.download(path.as_posix().removeprefix(hub.PREFIX), ["model.safetensors", MODEL_FILE])
    if (name := str(path)) in BUILT_IN and not (path.is_file() or (path / MODEL_FILE).exists()):
        return Path(__file__).with_name(f"{name}.ckpt")
    if not path.exists() and name.isidentifier() and released.find_release(name):
        path = released.fetch_release(name)
    if path.is_dir() and not (path / MODEL_FILE).exists():
        if files := _released_files(path):
            return files[0].parent
        raise InputError(f"{path} holds no {MODEL_FILE}: it is not the folder of a finished run")
    return path / MODEL_FILE if path.is_dir() else path


def _released_files(folder: Path) -> list[Path]:
    """Of a release that is several, in this folder or the one that its archive makes inside."""
    for names in (each.released_folder for each in defined(Architecture)):
        for place in (folder, *filter(Path.is_dir, folder.iterdir())):
            if any((place / name).is_file() for name in names):
                return [place / name for name in names]
    return []


def model_digest(path: Path) -> str:
    return storage.file_digest(*_released_files(path) if path.is_dir() else [path])


def _read_released(path: Path, content: dict[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]]:
    found = [{key.removeprefix("module."): each for key, each in tensors.items()} for tensors in tensor_sets(content)]
    for state, architecture in ((state, cls) for cls in released.architectures() for state in found):
        try:
            if "from_released" in vars(architecture) and (model := architecture.from_released(state)):
                released.show_terms(architecture)
                return model
        except InputError as error:
            raise InputError(f"{path} does not fit its network: {error}") from error
    first = ", ".join(key[:60] for state in found[:1] for key in list(state)[:3])
    raise InputError(f"{path} is no checkpoint of ours or of a method that we know: its keys are unknown ({first})")


def read_model(path: Path, given: Mapping[str, Any] | None = None) -> tuple[ModelConfig, dict[str, Tensor]]:
    """`given` are objects, for whichever part takes a setting of their name."""
    if path.is_dir():
        content = {
            f"{file.stem}.{key}": each for file in _released_files(path) for key, each in read_tensors(file).items()
        }
    else:
        content = read_tensors(path)
    try:
        if HEADER_KEY not in content:
            return _read_released(path, content)
        stored = _in_todays_format(content[HEADER_KEY])
        techniques = [_restored(Technique, each, path, given or {}) for each in stored["techniques"]]
        model_config = ModelConfig(
            *_restored(Architecture, stored["architecture"], path, given or {}),
            [technique(**settings) for technique, settings in techniques],
            only_midpoints=bool(stored.get("only_midpoints")),
            progress=float(stored.get("progress", 1)),
        )
        return model_config, _weights_in(content)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise _mismatch_error(path, error) from error


def _in_todays_format(header: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held the paper's model alone: its sizes, each technique's flag, and their settings as `flag_setting`."""
    if header["format"] != 1:
        return header
    fields = header["model"]
    estimator = fields.get("estimator", "patches")
    techniques = []
    for flag in [name for name, value in fields.items() if value is True]:
        prefix = f"{flag}_"
        settings = {key.removeprefix(prefix): value for key, value in fields.items() if key.startswith(prefix)}
        needs = {"estimator": estimator} if flag == "motion_prior" and estimator != "patches" else {}
        techniques.append({"name": flag, "settings": settings, "needs": needs})
    sizes = {key: fields[key] for key in ("width", "kernel_size", "max_width", "size_multiple") if key in fields}
    return {"architecture": {"name": "sepconv", "settings": sizes, "needs": {}}, "techniques": techniques}


def _weights_in(content: dict[str, Any]) -> dict[str, Tensor]:
    """From the middle of a run with `ema=`, the averaged ones, since those are what it validates and ends with."""
    weights = {}
    for key, weight in content["state_dict"].items():
        if key.startswith(PREFIX):
            weights[key.removeprefix(PREFIX)] = weight
    return _uncompiled(weights | content.get("callbacks", {}).get("MovingAverage", {}))


def _uncompiled(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Drops the name that `torch.compile` puts into the keys of whichever part it wraps."""
    return {key.replace("_orig_mod.", ""): weight for key, weight in weights.items()}


def _restored(
    kind: type[T], stored: dict[str, Any], path: Path, given: Mapping[str, Any]
) -> tuple[type[T], dict[str, Any]]:
    what = kind.__name__.lower()
    if (found := find(kind, stored["name"])) is None:
        raise InputError(
            f"{path} needs the {what} {stored['name'][:200]!r}, and a checkpoint never runs code: name its file with "
            "--plugin, its YAML file in an experiment, or import it before sepconv_lab.load"
        )
    objects = {key: value for key, value in given.items() if value is not None and found.takes(key)}
    for key in stored["needs"].keys() - objects.keys():
        raise InputError(
            f"{path} was trained with the {key[:40]} {stored['needs'][key][:200]!r}, and a checkpoint "
            f"never runs code: give it as {key[:40]}=, to the experiment or to sepconv_lab.load"
        )
    return found, stored["settings"] | objects


@torch.random.fork_rng([])
def load_model(
    path: str | os.PathLike[str],
    backend: str = "auto",
    switched: Mapping[str, bool | None] | None = None,
    accepts_code: bool = False,
    **given: Any,
) -> Architecture:
    """`switched` turns built-in techniques on or off, by their flags. See `refuse_edited_code` for `accepts_code`."""
    path = model_file(path)
    model_config, weights = read_model(path, given)
    if not (accepts_code or user_code.ACCEPTS_EDITS.get()):
        refuse_edited_code(path, [model_config.architecture, *map(type, model_config.techniques)])
    changes = {flag: on for flag, on in (switched or {}).items() if on is not None}
    techniques = [each for each in model_config.techniques if each.stored_name() not in changes]
    added = [find(Technique, flag) for flag, on in changes.items() if on]
    techniques += [each() for each in added if each and not each.is_inherent(model_config.architecture)]
    model_config = dataclasses.replace(model_config, techniques=techniques)
    try:
        # On meta, no memory is taken for sizes that the weights may not bear out. A subclass must say so for itself.
        is_light = vars(model_config.architecture).get("builds_on_meta", False)
        with torch.device("meta" if is_light else "cpu"):
            model = model_config.build(backend)
        model.load_state_dict(weights, assign=is_light)
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise _mismatch_error(path, error) from error
    if is_light:
        model.to(torch.float32, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return model.eval().requires_grad_(False)


def refuse_edited_code(checkpoint: Path, classes: Sequence[type]) -> None:
    """Refuses a run's weights to a user's components that have been edited since they trained them."""
    folder = checkpoint.parent.parent if checkpoint.parent.name == "checkpoints" else checkpoint.parent
    if all(map(is_built_in, classes)) or not (folder / "run.json").is_file():
        return
    record = storage.read_json(folder / "run.json", 1)
    for cls in classes:
        files = user_code.source_files(cls)
        if "files" in record:
            edited = user_code.edited_since(record["files"], files)
            copy = f"The run's own copy is in {folder / 'code'}: name that, or"
        else:  # Releases before 0.2 kept one digest of the files' bytes, and no copy.
            earlier = user_code.earlier_digests[user_code.code_digest(files)]
            edited = [] if earlier in json.dumps(record.get("identity")) else files
            copy = "Restore it, or"
        if edited:
            raise InputError(
                f"{edited[0]} has been edited since it trained {folder}. {copy} accept the edit with "
                "'accept_changes=[code]' in an experiment or in sepconv_lab.load, or with --accept-changes in a tool"
            )


def _mismatch_error(path: Path, error: Exception) -> InputError:
    cause = str(error).strip().splitlines()[-1].strip()[:200] if isinstance(error, RuntimeError) else first_line(error)
    return InputError(f"{path} does not fit its network: {cause}")
