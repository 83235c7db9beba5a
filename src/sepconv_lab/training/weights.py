"""Callbacks that decide which weights are validated and kept: their moving average, and the best so far."""

import contextlib
import logging
import math
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from sepconv_lab.runs.folder import ranking_psnr

logger = logging.getLogger(__name__)


def validation_scores(trainer: pl.Trainer) -> dict[str, float]:
    """Those of the last validation."""
    return {name: value.item() for name, value in trainer.callback_metrics.items() if name.startswith("validation/")}


def _live(module: pl.LightningModule) -> dict[str, Tensor]:
    """The model's own tensors, and not copies."""
    return module.get_submodule("model").state_dict()


class MovingAverage(pl.Callback):
    """An exponential moving average of the weights, which stands in for them during validation.

    Lightning's own waits for a GPU at every step, and keeps much of the first random weights in a short run. Here the
    decay rises as (1 + step) / (10 + step) until it reaches its setting, as in TensorFlow.
    """

    def __init__(self, decay: float) -> None:
        self.decay = decay
        self.last_step = 0
        self.averages: dict[str, Tensor] = {}
        self.weights: list[Tensor] = []  # The model's own, in the same order.
        self.is_in_use = False

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        live = {key: weight for key, weight in _live(module).items() if weight.is_floating_point()}
        self.averages = {key: self.averages.get(key, weight).to(weight, copy=True) for key, weight in live.items()}
        self.weights = list(live.values())
        self.last_step = trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        step = trainer.global_step
        if step == self.last_step:  # Gradients are still accumulating.
            return
        self.last_step = step
        torch._foreach_lerp_(list(self.averages.values()), self.weights, 1 - self.decay_at(step))

    def decay_at(self, step: int) -> float:
        return min(self.decay, (1 + step) / (10 + step))

    def swap(self, module: pl.LightningModule) -> None:
        self.is_in_use = not self.is_in_use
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

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        if self.is_in_use:  # The training's own weights are about to be saved.
            with torch.no_grad():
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
        scores = validation_scores(trainer)
        score = ranking_psnr(scores)
        if score is not None and score > self.best["score"] and not trainer.sanity_checking:
            weights = {key: weight.to("cpu", copy=True) for key, weight in _live(module).items()}
            self.best = {"score": score, "point": {"step": trainer.global_step, **scores}, "weights": weights}

    def restore(self, model: torch.nn.Module) -> dict[str, float] | None:
        """Gives the model those weights, if there are any, and returns their point of the curves."""
        if "weights" not in self.best:
            return None
        model.load_state_dict(self.best["weights"])
        logger.info("The best validation was at step %d, and those weights are kept", self.best["point"]["step"])
        return self.best["point"]

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state
