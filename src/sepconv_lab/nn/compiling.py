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

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Returns `function`, compiled where gradients are on. Validation and scoring have too many shapes to gain."""
        compiled = torch.compile(function, dynamic=False)

        def run(*arguments: Any, **named: Any) -> Any:
            if torch.is_grad_enabled() and not self.has_failed:
                try:
                    return compiled(*arguments, **named)
                except torch._dynamo.exc.BackendCompilerFailed as error:
                    self._give_up(error)
            return function(*arguments, **named)

        return run

    def _give_up(self, error: Exception) -> None:
        problem = f"torch.compile failed ({first_line(getattr(error, 'inner_exception', error))[:200]})"
        if self.insist:
            raise InputError(f"compile=true: {problem}") from error
        logger.warning("Training goes on uncompiled, which is slower, since %s.", problem)
        self.has_failed = True
