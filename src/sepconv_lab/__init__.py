"""Reproduce, extend and use SepConv++ video frame interpolation. docs/python.md lists the public interface."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sepconv_lab.errors import InputError

if TYPE_CHECKING:
    from os import PathLike

    from sepconv_lab.architectures.motion_prior.estimators import Estimator
    from sepconv_lab.convert.api import interpolate_file, interpolate_frames
    from sepconv_lab.models.interpolator import Interpolator

__all__ = ["InputError", "interpolate_file", "interpolate_frames", "load"]


def __getattr__(name: str) -> Any:
    """Late, so that importing the package imports neither torch nor PyAV."""
    if name in ("interpolate_file", "interpolate_frames"):
        return getattr(importlib.import_module("sepconv_lab.convert.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def load(
    path: str | PathLike[str] = "compact",
    *,
    backend: str = "auto",
    delayed_padding: bool | None = None,
    estimator: Estimator | None = None,
) -> Interpolator:
    """Open the built-in model, a checkpoint, a run folder or one of the authors' files, as a module in eval mode.

    `model(frame0, frame1, t=0.5)` takes RGB floats in 0..1, [B, 3, H, W], and returns the frame between them,
    not clipped. The weights are frozen; `model.requires_grad_()` thaws them.

    Args:
        backend: the operator's: "auto", "cpu", "triton", "portable" or "reference".
        delayed_padding: overrides the checkpoint's setting; the 2017 models gain from True with no retraining.
        estimator: for a model with the motion prior, your own in place of the built-in one.
    """
    from sepconv_lab.models.checkpoint import load_model

    return load_model(path, backend=backend, delayed_padding=delayed_padding, estimator=estimator)
