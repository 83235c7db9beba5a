"""`torch.compile` for training alone."""

import logging
from collections.abc import Callable
from typing import Any

import torch

from sepconv_lab.utils.errors import InputError, first_line

logger = logging.getLogger(__name__)


class Compiler:
    """Compiles the parts of one network.

    Args:
        insist: stop if the compiler fails, as it does without a C compiler, and do not go on without it.
    """

    def __init__(self, insist: bool = True) -> None:
        self.insist = insist
        self.has_failed = False

    def __call__(self, function: Callable[..., Any]) -> "Compiled":
        return Compiled(function, self)

    def give_up(self, error: Exception) -> None:
        problem = f"torch.compile failed ({first_line(getattr(error, 'inner_exception', error))[:200]})"
        if self.insist:
            raise InputError(f"compile=true: {problem}") from error
        logger.warning("Training goes on uncompiled, which is slower, since %s.", problem)
        self.has_failed = True


class Compiled:
    """A function that is compiled where gradients are on. Validation and scoring have too many shapes to gain."""

    def __init__(self, function: Callable[..., Any], compiler: Compiler) -> None:
        self.function = function
        self.compiled = torch.compile(function, dynamic=False)
        self.compiler = compiler

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if torch.is_grad_enabled() and not self.compiler.has_failed:
            try:
                return self.compiled(*arguments, **named)
            except torch._dynamo.exc.BackendCompilerFailed as error:
                self.compiler.give_up(error)
        return self.function(*arguments, **named)
