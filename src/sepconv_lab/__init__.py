"""Reproduce, extend and use SepConv++ video frame interpolation. docs/python.md lists the public interface."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sepconv_lab.utils import startup  # noqa: F401  # It notes the time, by which a later edit is known.
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from collections.abc import Collection
    from os import PathLike

    from sepconv_lab.api import results, run
    from sepconv_lab.architectures.sepconv import SepConv
    from sepconv_lab.convert.api import interpolate_file, interpolate_frames
    from sepconv_lab.motion.estimators import Estimator
    from sepconv_lab.nn.architecture import Architecture
    from sepconv_lab.nn.kernel_architecture import KernelArchitecture
    from sepconv_lab.nn.technique import Technique

__all__ = [
    "Architecture", "InputError", "KernelArchitecture", "SepConv", "Technique",
    "interpolate_file", "interpolate_frames", "load", "results", "run", "save",
]  # fmt: skip

_HOMES = {
    "Architecture": "nn.architecture",
    "KernelArchitecture": "nn.kernel_architecture",
    "SepConv": "architectures.sepconv",
    "Technique": "nn.technique",
    "interpolate_file": "convert.api",
    "interpolate_frames": "convert.api",
    "results": "api",
    "run": "api",
}


def __getattr__(name: str) -> Any:
    """Late, so that importing the package imports neither torch nor PyAV."""
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def load(
    path: str | PathLike[str] = "swift",
    *,
    backend: str = "auto",
    delayed_padding: bool | None = None,
    estimator: Estimator | None = None,
    accept_changes: Collection[str] = (),
) -> Architecture:
    """Open the built-in model, a checkpoint, a run folder, an authors' file or `hf-hub:owner/name`, in eval mode.

    `model(frame0, frame1, t=0.5)` takes RGB floats in 0..1, [B, 3, H, W], and returns the frame between them,
    not clipped. The weights are frozen; `model.requires_grad_()` thaws them.

    Args:
        backend: the operator's: "auto", "cpu", "triton", "portable" or "reference".
        delayed_padding: overrides the checkpoint's setting; the 2017 models gain from True with no retraining.
        estimator: for a model with the motion prior, your own in place of the built-in one.
        accept_changes: ["code"] opens a run although your own components have been edited since it was trained.
    """
    from sepconv_lab.checkpoints.model_files import load_model

    return load_model(
        path, backend, {"delayed_padding": delayed_padding}, "code" in accept_changes, estimator=estimator
    )


def save(model: Architecture, path: str | PathLike[str]) -> None:
    """Write a checkpoint that `load`, `checkpoint=`, `init=` and `interpolate --model` open.

    A name that ends in `.safetensors` gives a file of that format.
    """
    from pathlib import Path

    from sepconv_lab.checkpoints.model_files import save_model
    from sepconv_lab.nn.architecture import Architecture

    for wrapper in ("module", "_orig_mod"):  # Those of DistributedDataParallel and torch.compile.
        model = model if isinstance(model, Architecture) else getattr(model, wrapper, model)
    if not isinstance(model, Architecture):
        raise InputError(f"save(model, path) takes a sepconv_lab.Architecture, not a {type(model).__name__}")
    if (target := Path(path).expanduser()).is_dir():
        raise InputError(f"{target} is a folder: name a file, such as {target / 'model.ckpt'}")
    save_model(target, model)
