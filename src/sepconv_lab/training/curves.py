"""The callback that keeps the loss and validation curves, logs them, and draws the progress bar."""

import math
import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from torch import Tensor

from sepconv_lab.progress import progress
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import diverged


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

    def __init__(self, log_every: int, tracker: Tracker, show_progress: bool = True) -> None:
        self.log_every, self.tracker, self.show_progress = log_every, tracker, show_progress
        self.points: list[dict[str, float]] = []
        self.seconds = 0.0
        self.window: list[list[float]] = []  # Loss and L1 of each step since the last point.
        self.micro_batches: list[Tensor] = []
        self.bar: Any = None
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

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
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

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
