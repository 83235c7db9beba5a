"""Operators that are a few stock calls, and so run on any device and have torch's own gradients."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

F = TypeVar("F", bound=Callable[..., Any])


def operator(function: F) -> F:
    """Also registers it as `torch.ops.sepconv_lab.<name>`."""
    name = f"sepconv_lab::{function.__name__}"
    torch.library.define(name, torch.library.infer_schema(function, mutates_args=()))
    torch.library.impl(name, "CompositeImplicitAutograd", function)
    return function
