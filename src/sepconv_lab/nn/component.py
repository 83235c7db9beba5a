"""What architectures and techniques share: a name, remembered settings, and being found again by that name."""

import functools
import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

from torch import nn

T = TypeVar("T", bound="Component")

_PACKAGE = "sepconv_lab"
_PACKAGES = ("architectures", "techniques")  # A built-in one is in the module of its name, in one of these.
_defined: dict[str, type["Component"]] = {}


def name_of(thing: Any) -> str:
    """`MyNet` is `my_net`, unless it has a name of its own."""
    own = vars(thing).get("name") if hasattr(thing, "__dict__") else None
    spelled = getattr(thing, "__name__", type(thing).__name__)
    return own if isinstance(own, str) else re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])", "_", spelled).lower()


def is_built_in(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == _PACKAGE


def is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold it."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(each) for key, each in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


class Component(nn.Module):
    """Defining a subclass registers it. `settings` are the arguments that it was made with."""

    name: ClassVar[str]
    settings: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = name_of(cls)
        _defined[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        self, settings = super().__new__(cls), {}
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        for index, parameter in enumerate(parameters):
            if index < len(arguments) and parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                settings[parameter.name] = arguments[index]
            elif parameter.default is not parameter.empty:
                settings[parameter.name] = parameter.default
        vars(self)["settings"] = settings | named
        return self

    @classmethod
    def stored_name(cls) -> str:
        """A user's has its module in front, so that no later built-in can take its place."""
        return cls.name if is_built_in(cls) else f"{cls.__module__}.{cls.__qualname__}"

    @classmethod
    def takes(cls, setting: str) -> bool:
        return setting in inspect.signature(cls.__init__).parameters


@functools.cache
def _built_in_modules() -> dict[str, str]:
    packages = [importlib.import_module(f"{_PACKAGE}.{package}") for package in _PACKAGES]
    return {
        each.name: f"{package.__name__}.{each.name}"
        for package in packages
        for each in pkgutil.iter_modules(package.__path__)
    }


def defined(kind: type[T]) -> Iterator[type[T]]:
    """The built-in ones, and the users' that have been imported."""
    for module in _built_in_modules().values():
        importlib.import_module(module)
    return (each for each in list(_defined.values()) if issubclass(each, kind) and each is not kind)


def find(kind: type[T], stored_name: str) -> type[T] | None:
    """It never imports a user's code, since the name may come from a file."""
    modules = _built_in_modules()
    for module in [modules[stored_name]] if stored_name in modules else modules.values():
        importlib.import_module(module)
    known = [each for each in _defined.values() if issubclass(each, kind)]
    exact = [each for each in known if each.stored_name() == stored_name]
    # The same file is `__main__` when it is run, and has its own name when it is imported.
    moved = [each for each in known if not is_built_in(each) and stored_name.endswith(f".{each.__qualname__}")]
    return exact[-1] if exact else moved[0] if len(moved) == 1 else None
