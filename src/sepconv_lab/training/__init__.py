"""The LightningModule and the LightningDataModule, and the callbacks, losses and optimisers that go with them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sepconv_lab.training.settings import CropStage, MotionCurriculum, Sampling, Schedule

if TYPE_CHECKING:
    from sepconv_lab.training.datamodule import TripletDataModule
    from sepconv_lab.training.module import SepConvModule

__all__ = ["CropStage", "MotionCurriculum", "Sampling", "Schedule", "SepConvModule", "TripletDataModule"]

_MODULES = {"SepConvModule": "module", "TripletDataModule": "datamodule"}


def __getattr__(name: str) -> Any:
    """Late, so that checking a config imports neither torch nor Lightning."""
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
