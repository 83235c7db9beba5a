"""The one place where a backend is chosen."""

import functools
import importlib
import importlib.util
import logging
import os
import sys
from typing import Any

import torch

from sepconv_lab.utils.errors import InputError

BACKENDS = ("auto", "reference", "portable", "cpu", "triton")

logger = logging.getLogger(__name__)


def obstacle_to(backend: str, device_type: str, dtype: torch.dtype) -> str | None:
    """Why a backend cannot serve these tensors, or None if it can."""
    if backend == "cpu":
        if device_type != "cpu":
            return f"the tensors are on {device_type}"
        if importlib.util.find_spec("llvmlite") is None:
            return "llvmlite is not installed"
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            if sys.platform == "win32":
                return "Triton is not installed (pip install triton-windows, in the version that matches your torch)"
            return "Triton is not installed (a GPU build of torch brings it, and so does sepconv-lab[triton])"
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
        if obstacle := obstacle_to(requested, device_type, dtype):
            raise InputError(f"the {requested} backend is unavailable: {obstacle}")
        return requested
    fastest = {"cpu": "cpu", "cuda": "triton"}.get(device_type, "portable")
    if obstacle := obstacle_to(fastest, device_type, dtype):
        level = logging.INFO if dtype == torch.float64 else logging.WARNING
        logger.log(level, "Operator backend: portable, which is slower, because %s", obstacle)
        return "portable"
    logger.info("Operator backend: %s", fastest)
    return fastest


def load_backend(requested: str, device: torch.device, dtype: torch.dtype) -> Any:
    """Something with the functions of `reference`, imported late because Triton and LLVM are heavy."""
    if (name := choose_backend(requested, device.type, dtype)) == "triton":
        from sepconv_lab.ops.separable.checked_triton import CheckedTriton

        return CheckedTriton(insist=requested == "triton")
    return importlib.import_module(f"sepconv_lab.ops.separable.{name}")
