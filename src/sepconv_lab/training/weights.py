"""Callbacks that decide which weights are validated and kept: their moving average, and the best so far."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor


def _live(module: pl.LightningModule) -> dict[str, Tensor]:
    """The model's own tensors, and not copies."""
    return module.get_submodule("model").state_dict()


class MovingAverage(pl.Callback):
    """An exponential moving average of the weights, which stands in for them during validation.

    Lightning's own waits for a GPU at every step, and keeps much of the first random weights in a short run. Here the
    decay rises as (1 + step) / (10 + step) until it reaches its setting, as in TensorFlow.
    """

    def __init__(self, decay: float) -> None:
        self.decay, self.last_step = decay, 0
        self.averages: dict[str, Tensor] = {}
        self.pairs: tuple[list[Tensor], list[Tensor]] = [], []

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        live = {key: each for key, each in _live(module).items() if each.is_floating_point()}
        self.averages = {key: self.averages.get(key, each).to(each, copy=True) for key, each in live.items()}
        self.pairs, self.last_step = (list(self.averages.values()), list(live.values())), trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if (step := trainer.global_step) != self.last_step:  # Or gradients are still accumulating.
            torch._foreach_lerp_(*self.pairs, 1 - min(self.decay, (1 + step) / (10 + step)))
            self.last_step = step

    def swap(self, module: pl.LightningModule) -> None:
        live = _live(module)
        # Tied weights have several keys, so all are read before any is written.
        held = {key: live[key].clone() for key in self.averages}
        for key, average in self.averages.items():
            live[key].copy_(average)
            average.copy_(held[key])

    @contextlib.contextmanager
    def in_use(self, module: pl.LightningModule) -> Iterator[None]:
        self.swap(module)
        try:
            yield
        finally:
            self.swap(module)

    def on_validation_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.swap(module)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.swap(module)

    def state_dict(self) -> dict[str, Any]:
        return self.averages

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.averages = dict(state)


class KeepBest(pl.Callback):
    """The weights of the best validation. They are in every checkpoint, so a resumed run makes the same choice."""

    def __init__(self) -> None:
        self.best: dict[str, Any] = {"score": -math.inf}

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        scores = {
            name: each.item() for name, each in trainer.callback_metrics.items() if name.startswith("validation/")
        }
        score = scores.get("validation/frame_psnr", scores.get("validation/psnr", -math.inf))
        if score > self.best["score"] and not trainer.sanity_checking:
            weights = {key: each.to("cpu", copy=True) for key, each in _live(module).items()}
            self.best = {"score": score, "point": {"step": trainer.global_step, **scores}, "weights": weights}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state
