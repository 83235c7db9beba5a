"""The callback that keeps the loss and validation curves, logs them, and draws the progress bar."""

import math
import time
from collections.abc import Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from torch import Tensor

from sepconv_lab.progress import progress
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import diverged, is_out_of_time


class TrackerLogger(Logger):
    """Lightning's view of the tracker, so that `self.log` reaches it too."""

    name, version = "wandb", "0"

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.tracker.add_to_next_row(metrics)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run was given the whole config when it started."""


class Curves(pl.Callback):
    """Its state is in every checkpoint, so a resumed run's curves are those of an uninterrupted one."""

    def __init__(
        self, log_every: int, tracker: Tracker, show_progress: bool = True, validates_first: bool = False
    ) -> None:
        self.validates_first = validates_first
        self.log_every, self.tracker, self.show_progress = log_every, tracker, show_progress
        self.points: list[dict[str, float]] = []
        self.seconds = 0.0
        self.window: list[list[float]] = []  # Loss and L1 of each step since the last point.
        self.micro_batches: list[Tensor] = []
        self.bar: Any = None
        self.validation: Iterable[Any] | None = None
        self.shown: dict[str, str] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points, "seconds": self.seconds, "window": self.window}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points, self.seconds, self.window = state["points"], state["seconds"], state["window"]

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step, self.clock = trainer.global_step, time.perf_counter()
        self.tracker.follow(self.points)
        self.bar = progress(
            desc="Training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            disable=not self.show_progress,
            smoothing=0.02,
        )
        if self.validates_first and not trainer.global_step:
            self._validate_now(trainer, module)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """A search ranks runs by their last validation, which must then be of their last weights."""
        validated = [point["step"] for point in self.points if "validation/psnr" in point]
        if trainer.global_step not in validated and not is_out_of_time(trainer):
            self._validate_now(trainer, module)

    @torch.no_grad()
    def _validate_now(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Lightning validates only at its intervals."""
        if self.validation is None or not trainer.limit_val_batches:
            return
        modes = {each: each.training for each in module.modules()}
        module.eval()
        with trainer.precision_plugin.forward_context():
            for batch in self.validation:
                module.validation_step(trainer.strategy.batch_to_device(batch))
        for each, mode in modes.items():
            each.training = mode
        self.on_validation_epoch_end(trainer, module)

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any) -> None:
        self.micro_batches.append(torch.stack([outputs["loss"] * trainer.accumulate_grad_batches, outputs["l1"]]))
        if trainer.global_step == self.last_step:  # Gradients are still accumulating.
            return
        self.window.append(trainer.strategy.reduce(torch.stack(self.micro_batches).mean(0), reduce_op="mean").tolist())
        self.micro_batches = []
        if not math.isfinite(self.window[-1][0]):
            raise diverged("the loss", trainer.global_step)
        self.last_step = step = trainer.global_step
        self.seconds, self.clock = self.seconds + (now := time.perf_counter()) - self.clock, now
        if step % self.log_every == 0 or step == trainer.max_steps:
            loss, l1 = (math.fsum(values) / len(values) for values in zip(*self.window, strict=True))
            self.window = []
            self.shown["loss"] = f"{loss:.4f}"
            self._record(
                trainer, {"train/loss": loss, "train/l1": l1, "train/lr": trainer.optimizers[0].param_groups[0]["lr"]}
            )
        self.bar.update()

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, SepConvModule)
        scores = {f"validation/{name}": metric.compute().item() for name, metric in module.validation_metrics.items()}
        for metric in module.validation_metrics.values():
            metric.reset()
        if not trainer.sanity_checking and all(map(math.isfinite, scores.values())):
            self.shown["validation"] = f"{scores['validation/psnr']:.2f} dB"
            self._record(trainer, scores)

    def _record(self, trainer: pl.Trainer, values: dict[str, float]) -> None:
        self.points.append({"step": trainer.global_step, **values})
        self.bar.set_postfix(self.shown, refresh=False)
        self.tracker.follow(self.points)
        # For the user's callbacks and loggers. `module.log` would send each value to W&B a second time.
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in values.items()})
        for each in trainer.loggers:
            if not isinstance(each, TrackerLogger):
                each.log_metrics(values, trainer.global_step)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
