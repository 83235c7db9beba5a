"""Settings are checked against the parameters and annotations of the class or function that they are for."""

import functools
import inspect
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from sepconv_lab.config.messages import did_you_mean
from sepconv_lab.config.schema import number_as_text
from sepconv_lab.utils.errors import InputError

FIRST_OF_A_CLASS = -1  # For `inputs`: an optimiser's parameters, or a scheduler's optimiser.


@dataclass(frozen=True)
class Parameters:
    named: list[str]
    required: list[str]
    takes_any: bool

    def check_known(self, name: str, refusal: str) -> None:
        if self.takes_any or name in self.named:
            return
        hint = did_you_mean(name, self.named) or f": it takes {', '.join(self.named) or 'no settings'}"
        raise InputError(refusal + hint)


def settable_parameters(target: Any, inputs: int) -> Parameters:
    """`inputs` counts a function's leading arguments that come from us. A class gets those when it is called."""
    parameters = list(_signature(target).parameters.values())
    if inputs == FIRST_OF_A_CLASS:
        parameters = parameters[1:]
    elif not isinstance(target, type):
        parameters = parameters[inputs:]

    named = []
    required = []
    for parameter in parameters:
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        named.append(parameter.name)
        if parameter.default is parameter.empty:
            required.append(parameter.name)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return Parameters(named, required, takes_any)


def _signature(target: Any) -> inspect.Signature:
    if isinstance(target, type):  # A class's own would be that of `__new__`.
        return inspect.signature(functools.partial(target.__init__, None))  # type: ignore[misc]
    try:
        return inspect.signature(target)
    except ValueError:  # A compiled function has none.
        return inspect.signature(lambda *inputs, **settings: None)


def checked_value(target: Any, name: str, value: Any, where: str) -> Any:
    """Against its annotation, where that is one of plain values."""
    function = inspect.getattr_static(target, "__init__") if isinstance(target, type) else target
    try:
        annotation = typing.get_type_hints(function, include_extras=True)[name]
        adapter = TypeAdapter(annotation)
    except (KeyError, NameError, TypeError, PydanticUserError):
        return value
    if annotation in (str, Path, str | None, Path | None):
        value = number_as_text(value)
    try:
        checked = adapter.validate_python(value)
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Input ")
        raise InputError(f"{where}={value}: {problem}") from error
    if isinstance(checked, Path):
        return checked.expanduser()
    return checked
