"""One way to build architectures, techniques, losses, optimisers, data sets and metrics: a `_target_` and settings."""

import contextlib
import copy
import functools
import inspect
import os
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from sepconv_lab import storage, user_code
from sepconv_lab.config.parsing import did_you_mean
from sepconv_lab.config.schema import Config
from sepconv_lab.errors import InputError
from sepconv_lab.nn.component import is_built_in, name_of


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
        return contextlib.nullcontext() if is_built_in(self.target) else user_code.explained(self.where)

    def arguments(self) -> dict[str, Any]:
        with self.explained():
            return self.offered | {key: _made(value) for key, value in self.settings.items()}

    def build(self, *inputs: Any, **more: Any) -> Any:
        arguments = self.arguments() | more
        with self.explained():
            return self.target(*inputs, **arguments)

    def callable(self) -> Any:
        """A class is made with the settings, and a function is called with them."""
        return self.build() if isinstance(self.target, type) else functools.partial(self.target, **self.arguments())

    @property
    def identity(self) -> dict[str, Any]:
        """A file counts by its content."""
        settings = {
            key: storage.file_digest(value) if isinstance(value, Path) and value.is_file() else value
            for key, value in self.settings.items()
        }
        files = files_digest(self.settings) if self.reads_files else None
        return to_jsonable_python(settings) | self.code | ({"files": files} if files else {})

    @property
    def code(self) -> dict[str, str]:
        return {"code": f"{self.name}-{user_code.code_digest(self.files)}"} if self.files else {}

    @property
    def named_identity(self) -> str | dict[str, Any]:
        return {"name": self.name, **self.identity} if self.identity else self.name


def resolve_component(
    config: Config,
    key: str,
    section: Any,
    kind: type | None = None,
    offered: Mapping[str, Any] | None = None,
    inputs: int = 0,
) -> ComponentSpec:
    """`inputs` counts the leading arguments of a function that come from us, or with -1 the first of a class."""
    if not isinstance(section, dict) or not isinstance(named := section.get("_target_"), str):
        raise InputError(f"{key}._target_ is not set: its YAML file must name a class or function, as module.Name")
    user_code.add_to_path([*config.code_path, Path.cwd()])
    file = "" if named.startswith("sepconv_lab.") else _yaml_file(named, config.code_path)
    with user_code.explained(f"{file}{key}._target_={named}"):
        target = user_code.locate(named)
        if not (isinstance(target, type) and issubclass(target, kind)) if kind else not callable(target):
            raise InputError(f"must be a subclass of sepconv_lab.{kind.__name__}" if kind else "cannot be called")
    keys = {name: f"{key}.{name}" for name in section if name not in ("_target_", "_from_")} | section.get("_from_", {})
    given = {name: section[name] if name in section else config.value(keys[name]) for name in keys}
    parameters = list(_signature(target).parameters.values())
    parameters = parameters[1 if inputs < 0 else 0 if isinstance(target, type) else inputs :]
    by_name = {each.name: each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}
    offered = {name: value for name, value in (offered or {}).items() if name in by_name and name not in given}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        for name in (each for each in given if each not in by_name):
            hint = did_you_mean(name, by_name) or f": it takes {', '.join(by_name) or 'no settings'}"
            raise InputError(f"{file}{keys[name]} is unknown to {named}{hint}")
    for name, parameter in by_name.items():
        if parameter.default is parameter.empty and name not in given and name not in offered:
            raise InputError(f"{file}{key}.{name} is not set, and {named} needs it")
    settings = {name: _checked(target, name, value, f"{file}{keys[name]}") for name, value in given.items()}
    with user_code.explained(f"{file}{key}"):
        nested = [user_code.locate(each) for each in _targets(list(given.values()))]
    files = [path for each in (target, *nested) for path in user_code.source_files(each)]
    return ComponentSpec(
        f"{file}{key}", target, settings, keys, offered, files, not key.startswith("trainer.") and bool(files)
    )


def _signature(target: Any) -> inspect.Signature:
    if not isinstance(target, type):
        with contextlib.suppress(ValueError):  # A compiled function has none.
            return inspect.signature(target)
        return inspect.signature(lambda *inputs, **settings: None)
    # A class's own would be that of `__new__`.
    return inspect.signature(functools.partial(target.__init__, None))  # type: ignore[misc]


def _checked(target: Any, name: str, value: Any, where: str) -> Any:
    """Against its annotation, where that is one of plain values."""
    if any(_targets(value)):
        return value
    function = inspect.getattr_static(target, "__init__") if isinstance(target, type) else target
    try:
        wanted = typing.get_type_hints(function, include_extras=True)[name]
        adapter = TypeAdapter(wanted)
    except (KeyError, NameError, TypeError, PydanticUserError):
        return value
    try:
        # Hydra reads a folder called 2024 as a number.
        is_text = type(value) in (int, float) and wanted in (str, Path, str | None, Path | None)
        checked = adapter.validate_python(str(value) if is_text else value)
    except ValidationError as error:
        raise InputError(f"{where}={value}: {error.errors()[0]['msg'].removeprefix('Input ')}") from error
    return checked.expanduser() if isinstance(checked, Path) else checked


def files_digest(settings: Mapping[str, Any]) -> str | None:
    """Of the files and finished runs that settings name at any depth, but for those that count as themselves."""

    def named(value: Any) -> Iterator[Path]:
        if isinstance(value, str | Path) and str(value):
            path = os.path.expanduser(value)  # noqa: PTH111  # Unlike pathlib, these take any text.
            yield from map(Path, filter(os.path.isfile, (path, f"{path}/model.ckpt")))
        for each in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
            yield from named(each)

    values = [
        each for key, each in settings.items() if key != "_target_" and not (isinstance(each, Path) and each.is_file())
    ]
    return storage.file_digest(*files)[:16] if (files := list(named(values))) else None


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(value.get("_target_"), str):
        yield value["_target_"]
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _targets(each)


def _made(value: Any) -> Any:
    """A setting may have a `_target_` of its own."""
    return instantiate({"value": value}, _convert_="all")["value"] if any(_targets(value)) else copy.deepcopy(value)


def _yaml_file(target: str, folders: list[Path]) -> str:
    """Hydra does not say where a value came from."""
    for path in (path for folder in folders for pattern in ("*.yaml", "*/*.yaml") for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            if target.encode() in path.read_bytes().replace(b"\0", b""):  # In UTF-16 too.
                return f"{path}: "
    return ""
