"""The one place where a backend is chosen."""

import functools
import importlib
import importlib.util
import logging
import os
from types import ModuleType

import torch

from sepconv_lab.errors import InputError

BACKENDS = ("auto", "reference", "cpu", "triton")

logger = logging.getLogger(__name__)


def _obstacle(backend: str, device_type: str, dtype: torch.dtype) -> str | None:
    """Why a backend cannot serve these tensors, or None if it can."""
    if backend == "cpu":
        if device_type != "cpu":
            return f"the tensors are on {device_type}"
        if importlib.util.find_spec("llvmlite") is None:
            return "llvmlite is not installed"
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            return "Triton is not installed"
        if device_type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            return f"the tensors are on {device_type}; it needs a GPU, or TRITON_INTERPRET=1"
        if dtype == torch.float64:
            return "it does not compute in float64"
    return None


@functools.cache
def choose_backend(requested: str, device_type: str, dtype: torch.dtype = torch.float32) -> str:
    if requested not in BACKENDS:
        raise InputError(f"unknown backend {requested!r}: choose from {', '.join(BACKENDS)}")
    if requested != "auto":
        if obstacle := _obstacle(requested, device_type, dtype):
            raise InputError(f"the {requested} backend is unavailable: {obstacle}")
        return requested
    fastest = {"cpu": "cpu", "cuda": "triton"}.get(device_type, "reference")
    if obstacle := _obstacle(fastest, device_type, dtype):
        logger.warning("Operator backend: reference, which is slow, because %s", obstacle)
        return "reference"
    logger.info("Operator backend: %s", fastest)
    return fastest


def load_backend(requested: str, device: torch.device, dtype: torch.dtype) -> ModuleType:
    """A module with the functions of `reference`, imported late because Triton and LLVM are heavy."""
    return importlib.import_module(f"sepconv_lab.ops.{choose_backend(requested, device.type, dtype)}")
