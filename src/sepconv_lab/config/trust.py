"""A saved config is data. It sets the experiment, and never which outside code runs or where results go."""

import ast
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sepconv_lab.config.files import resource_root
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text

# These only compute. Loggers and ModelCheckpoint are not among them, since their settings say where to write.
_HARMLESS = re.compile(
    r"torch\.optim\.(lr_scheduler\.)?[A-Z]\w+"
    r"|torch\.nn\.(\w+Loss|functional\.\w+_loss)"
    r"|pytorch_lightning\.callbacks\.(EarlyStopping|\w+Monitor|\w*ModelSummary|\w+ProgressBar|StochasticWeightAveraging)"
    r"|sepconv_lab\.training\.soap\.(Factored)?Soap"
)
_PROGRAMS = ("method.exported", "method.path")  # Files that are code.
_INTERPOLATION = re.compile(r"(?<!\\)(\\\\)*\$\{")


def as_an_experiment(saved: dict[str, Any]) -> dict[str, Any]:
    """Without what is the user's own to say."""
    kept = {key: value for key, value in saved.items() if key not in ("defaults", "hydra", "code_path", "wandb")}
    mode = _at(saved, "wandb.mode")
    if mode in ("offline", "disabled"):  # A run that was kept off the network stays off it.
        kept["wandb"] = {"mode": mode}
    if isinstance(kept.get("trainer"), dict):
        kept["trainer"] = {key: value for key, value in kept["trainer"].items() if key != "logger"}
    if os.environ.get("SEPCONV_LAB_DATA") or not Path(str(kept.get("data_root"))).is_dir():
        kept.pop("data_root", None)
    return kept


def refuse_outside_code(saved: dict[str, Any], file: Path, arguments: list[str], folders: list[Path]) -> None:
    """All but ours, and what the command names: by itself, or by a folder that holds it or a YAML file for it."""
    set_keys = {argument.lstrip("+").partition("=")[0] for argument in arguments}
    named = set(re.findall(r"[\w.]+", " ".join(arguments)))
    for folder in (resource_root() / "conf", *folders):
        named |= _targets_in_yaml(folder)

    for key, value in _leaves(saved, ""):
        if _INTERPOLATION.search(str(value)):  # It could read the environment, or spell a name in pieces.
            raise InputError(f"{file} is not as a run saved it: {key} has an interpolation")
        if value is None or key in set_keys:
            continue
        if key in _PROGRAMS:
            raise InputError(f"{file} names the code {value!r}, and a saved run never runs code: add {key}=PATH")
        if not key.endswith("_target_"):
            continue
        target = str(value)
        is_found_by_name = key == "data._target_" and target.startswith("sepconv_lab.")  # See `parsing._add_targets`.
        is_allowed = target in named or _HARMLESS.fullmatch(target) or _is_defined_in(target, folders)
        if not is_allowed and not is_found_by_name:
            remedy = "add --config-dir with the folder of its Python or YAML file"
            if "[" not in key:
                remedy += f", or {key}={target}"
            raise InputError(
                f"{file} names the code {target!r}, and a saved run never runs code. If you trust it, {remedy}"
            )


def _at(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name) if isinstance(config, dict) else None
    return config


def _leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _leaves(inner, f"{key}[{index}]")
    else:
        yield key, value


def _targets_in_yaml(folder: Path) -> set[str]:
    targets = set()
    for path in (*folder.glob("*.yaml"), *folder.glob("*/*.yaml")):
        if path.with_name("run.json").exists():  # A saved run cannot vouch for itself.
            continue
        with contextlib.suppress(OSError, InputError):
            targets.update(re.findall(r"""_target_:\s*["']?([\w.]+)""", read_text(path)))
    return targets


def _is_defined_in(target: str, folders: list[Path]) -> bool:
    """Not merely imported there, as `os.system` could be."""
    module, _, name = target.rpartition(".")
    if not all(part.isidentifier() for part in target.split(".")):
        return False
    for folder in folders:
        stem = folder.joinpath(*module.split("."))
        for path in (stem.with_name(f"{stem.name}.py"), stem / "__init__.py"):
            between = [parent for parent in path.parents if parent.is_relative_to(folder) and parent != folder]
            if any((parent / "run.json").exists() for parent in between):
                continue  # The user named a folder above that run, and not the run's own.
            with contextlib.suppress(OSError, SyntaxError, ValueError):
                definitions = ast.parse(path.read_bytes()).body
                if any(isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name for node in definitions):
                    return True
    return False
