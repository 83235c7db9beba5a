"""What architectures and techniques share: a name, remembered settings, and being found again by that name."""

import functools
import importlib
import inspect
import pkgutil
import re
from typing import Any, ClassVar, TypeVar

from torch import nn

T = TypeVar("T", bound="Component")

_PACKAGE = "sepconv_lab"
_PACKAGES = ("architectures", "techniques")  # A built-in one is in the module of its name, in one of these.
_defined: dict[str, type["Component"]] = {}


def name_of(thing: Any) -> str:
    """`MyNet` is `my_net`, unless it has a name of its own."""
    own_name = getattr(thing, "__dict__", {}).get("name")
    if isinstance(own_name, str):
        return own_name
    spelled = getattr(thing, "__name__", type(thing).__name__)
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])", "_", spelled).lower()


def is_built_in(thing: Any) -> bool:
    module = str(getattr(thing, "__module__", ""))
    return module.partition(".")[0] == _PACKAGE


def is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold it."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(inner) for key, inner in value.items())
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
        settings = {}
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        for index, parameter in enumerate(parameters):
            if index < len(arguments) and parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                settings[parameter.name] = arguments[index]
            elif parameter.default is not parameter.empty:
                settings[parameter.name] = parameter.default
        self = super().__new__(cls)
        vars(self)["settings"] = settings | named
        return self

    @classmethod
    def stored_name(cls) -> str:
        """A user's has its module in front, so that no later built-in can take its place."""
        if is_built_in(cls):
            return cls.name
        return f"{cls.__module__}.{cls.__qualname__}"

    @classmethod
    def takes(cls, setting: str) -> bool:
        return setting in inspect.signature(cls.__init__).parameters


@functools.cache
def _built_in_modules() -> dict[str, str]:
    """Each one's full name, by its short one."""
    modules = {}
    for package_name in _PACKAGES:
        package = importlib.import_module(f"{_PACKAGE}.{package_name}")
        for module in pkgutil.iter_modules(package.__path__):
            modules[module.name] = f"{package.__name__}.{module.name}"
    return modules


def defined(kind: type[T]) -> list[type[T]]:
    """The built-in ones, and the users' that have been imported."""
    for module in _built_in_modules().values():
        importlib.import_module(module)
    return _imported(kind)


def _imported(kind: type[T]) -> list[type[T]]:
    return [cls for cls in _defined.values() if issubclass(cls, kind) and cls is not kind]


def find(kind: type[T], stored_name: str) -> type[T] | None:
    """It never imports a user's code, since the name may come from a file."""
    if stored_name in _built_in_modules():  # Importing that one alone starts quicker.
        importlib.import_module(_built_in_modules()[stored_name])
        known = _imported(kind)
    else:
        known = defined(kind)

    exact = [cls for cls in known if cls.stored_name() == stored_name]
    if exact:
        return exact[-1]
    # The same file is `__main__` when it is run, and has its own name when it is imported.
    moved = [cls for cls in known if not is_built_in(cls) and stored_name.endswith(f".{cls.__qualname__}")]
    if len(moved) == 1:
        return moved[0]
    return None
