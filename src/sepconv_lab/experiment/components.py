"""One way to build architectures, techniques, losses, optimisers, data sets and metrics: a `_target_` and settings."""

import contextlib
import copy
import functools
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.utils import get_object, instantiate
from pydantic_core import to_jsonable_python

from sepconv_lab.config.schema import Config
from sepconv_lab.experiment import signatures
from sepconv_lab.nn.component import is_built_in, name_of
from sepconv_lab.utils import storage, user_code
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text


@dataclass(frozen=True)
class ComponentSpec:
    where: str  # Its key, and the YAML file that names it.
    target: Any
    settings: dict[str, Any]  # Its own, from the config.
    keys: dict[str, str]  # Where each of them is in the config.
    offered: dict[str, Any] = field(default_factory=dict)  # The run's values that it asks for, such as `width`.
    files: list[Path] = field(default_factory=list)  # The user's code.
    reads_files: bool = True  # Not ours, whose text is never a path, nor a callback or logger, which may write them.

    @property
    def name(self) -> str:
        return name_of(self.target)

    def explained(self) -> contextlib.AbstractContextManager[None]:
        if is_built_in(self.target):
            return contextlib.nullcontext()
        return user_code.explained(self.where)

    def arguments(self) -> dict[str, Any]:
        with self.explained():
            return self.offered | {key: _instantiated(value) for key, value in self.settings.items()}

    def build(self, *inputs: Any, **more: Any) -> Any:
        # `instantiate` would pass the checked settings through a config again, and read `${` in their text once more.
        arguments = self.arguments() | more
        with self.explained():
            return self.target(*inputs, **arguments)

    def callable(self) -> Any:
        """A class is made with the settings, and a function is called with them."""
        if isinstance(self.target, type):
            return self.build()
        return functools.partial(self.target, **self.arguments())

    @property
    def identity(self) -> dict[str, Any]:
        """A file counts by its content."""
        settings = dict(self.settings)
        for key, value in settings.items():
            if _is_file(value):
                settings[key] = storage.file_digest(value)
        identity = to_jsonable_python(settings) | self.code
        named_files = files_digest(self.settings) if self.reads_files else None
        if named_files:
            identity["files"] = named_files
        return identity

    @property
    def code(self) -> dict[str, str]:
        if not self.files:
            return {}
        return {"code": f"{self.name}-{user_code.code_digest(self.files)}"}

    @property
    def named_identity(self) -> str | dict[str, Any]:
        identity = self.identity
        if not identity:
            return self.name
        return {"name": self.name, **identity}


def resolve_component(
    config: Config,
    key: str,
    section: Any,
    kind: type | None = None,
    offered: Mapping[str, Any] | None = None,
    inputs: int = 0,
) -> ComponentSpec:
    """Finds a section's `_target_`, and checks its other keys against that one's parameters. Nothing is built.

    Args:
        kind: the base class that it must have.
        offered: values of the run, which it gets if it has parameters of their names.
        inputs: see `signatures.settable_parameters`.
    """
    if not isinstance(section, dict) or not isinstance(section.get("_target_"), str):
        raise InputError(f"{key}._target_ is not set: its YAML file must name a class or function, as module.Name")
    path = section["_target_"]
    file = _yaml_file(path, config.code_path)
    if not all(inner.startswith(("sepconv_lab.", "torch.")) for inner in _targets_in(section)):
        user_code.add_to_path([*config.code_path, Path.cwd()])
    with user_code.explained(f"{file}{key}._target_={path}"):
        target = find_target(path)
        _check_kind(target, kind)

    # `_from_` names settings that stand elsewhere in the config.
    keys = {name: f"{key}.{name}" for name in section if name not in ("_target_", "_from_")}
    keys |= section.get("_from_", {})
    given = {name: section.get(name, config.value(keys[name])) for name in keys}

    parameters = signatures.settable_parameters(target, inputs)
    wanted = {name: value for name, value in (offered or {}).items() if name in parameters.named and name not in given}
    for name in given:
        parameters.check_known(name, f"{file}{keys[name]} is unknown to {path}")
    for name in parameters.required:
        if name not in given and name not in wanted:
            raise InputError(f"{file}{key}.{name} is not set, and {path} needs it")

    settings = {}
    files = user_code.source_files(target)
    for name, value in given.items():
        inner_paths = _targets_in(value)
        if inner_paths:
            settings[name] = value
        else:
            settings[name] = signatures.checked_value(target, name, value, f"{file}{keys[name]}")
        for inner_path in inner_paths:
            with user_code.explained(f"{file}{key}"):
                files += user_code.source_files(find_target(inner_path))

    reads_files = bool(files) and not key.startswith("trainer.")
    return ComponentSpec(f"{file}{key}", target, settings, keys, wanted, files, reads_files)


def find_target(path: str) -> Any:
    """Hydra finds it. An error inside the module is raised as itself, so that its line can be shown."""
    imported_before = set(sys.modules)
    try:
        target = get_object(path)
        user_code.refuse_if_stale(target, imported_before)
        return target
    except ImportError as error:
        cause = error.__cause__ or error
        missing = cause.name if isinstance(cause, ModuleNotFoundError) else None
        if not missing or not f"{path}.".startswith(f"{missing}."):
            raise cause from None
        module, _, name = missing.rpartition(".")
        if module:
            raise InputError(f"{module} defines no {name}") from None
        raise InputError(f"there is no {name}.py in --config-dir, in this folder or on Python's path") from None


def _check_kind(target: Any, kind: type | None) -> None:
    if kind is None and not callable(target):
        raise InputError("cannot be called: write it as module.Name, for the file module.py")
    if kind is not None and not (isinstance(target, type) and issubclass(target, kind)):
        raise InputError(f"must be a subclass of sepconv_lab.{kind.__name__}")


def files_digest(settings: Mapping[str, Any]) -> str | None:
    """Of the files and finished runs that settings name at any depth, but for those that count as themselves."""
    values = [value for key, value in settings.items() if key != "_target_" and not _is_file(value)]
    files: list[str] = []
    for value in _at_any_depth(values):
        if not isinstance(value, str | Path) or not str(value):
            continue
        # Unlike pathlib, these take any text.
        path = os.path.expanduser(value)  # noqa: PTH111
        files += filter(os.path.isfile, [path, f"{path}/model.ckpt"])
    if not files:
        return None
    return storage.file_digest(*map(Path, files))[:16]


def named_folders(setting: Any) -> list[Path]:
    """Returns the folders that a setting names, at any depth."""
    texts = [str(value) for value in _at_any_depth(setting) if isinstance(value, str | Path)]
    paths = map(os.path.expanduser, filter(None, texts))  # Unlike pathlib, these take any text.
    return list(map(Path, filter(os.path.isdir, paths)))


def _is_file(value: Any) -> bool:
    return isinstance(value, Path) and value.is_file()


def _at_any_depth(value: Any) -> Iterator[Any]:
    yield value
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for inner in value:
            yield from _at_any_depth(inner)


def _targets_in(value: Any) -> list[str]:
    sections = [inner for inner in _at_any_depth(value) if isinstance(inner, dict)]
    return [section["_target_"] for section in sections if isinstance(section.get("_target_"), str)]


def _instantiated(value: Any) -> Any:
    """A setting may have a `_target_` of its own."""
    if _targets_in(value):
        return instantiate({"value": value}, _convert_="all")["value"]
    return copy.deepcopy(value)


def _yaml_file(target: str, folders: list[Path]) -> str:
    """The start of a message, with the user's file that names this target. Hydra does not say where a value is from."""
    if target.startswith("sepconv_lab."):
        return ""
    for folder in folders:
        for path in (*folder.glob("*.yaml"), *folder.glob("*/*.yaml")):
            with contextlib.suppress(OSError, InputError):
                if target in read_text(path):
                    return f"{path}: "
    return ""
