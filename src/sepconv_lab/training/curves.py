"""The callback that records what the module logs, for `curves.json` and W&B, and draws the progress bar."""

import math
import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from torch import Tensor

from sepconv_lab.progress import progress
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.resume import diverged

_TRAINING = ("train/loss", "train/l1", "train/lr")
_VALIDATION = ("validation/psnr", "validation/ssim", "validation/frame_psnr")


class TrackerLogger(Logger):
    """Lightning's view of the tracker, for what users log. `Curves` sends it our own values."""

    name, version = "wandb", "0"

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        if theirs := {
            name: value for name, value in metrics.items() if name not in (*_TRAINING, *_VALIDATION, "epoch")
        }:
            self.tracker.add_to_next_row(theirs)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run was given the whole config when it started."""


class Curves(pl.Callback):
    """Its state is in every checkpoint, so a resumed run's curves are those of an uninterrupted one.

    A point holds the mean loss since the last one, since a small batch's own is too noisy to read.
    """

    def __init__(self, tracker: Tracker, log_every: int, show_progress: bool = True) -> None:
        self.tracker, self.log_every, self.show_progress = tracker, log_every, show_progress
        self.points: list[dict[str, float]] = []
        self.seconds = 0.0
        self.last_step = 0
        self.window: list[list[float]] = []  # Loss and L1 of each step since the last point.
        self.unread: list[Tensor] = []  # The window's newest entries, still on a GPU.
        self.micro_batches: list[Tensor] = []
        self.bar: Any = None
        self.shown: dict[str, str] = {}

    def state_dict(self) -> dict[str, Any]:
        self._read_losses()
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
        self.unread.append(trainer.strategy.reduce(torch.stack(self.micro_batches).mean(0), reduce_op="mean"))
        self.micro_batches, self.last_step = [], (step := trainer.global_step)
        logs = step % self.log_every == 0 or step == trainer.max_steps
        if logs or module.device.type == "cpu":
            self._read_losses()
        self.seconds, self.clock = self.seconds + (now := time.perf_counter()) - self.clock, now
        lr = trainer.optimizers[0].param_groups[0]["lr"]
        # `step` is the loggers' axis. Lightning's own is one behind the curves'.
        module.log_dict({"train/lr": torch.tensor(lr), "step": torch.tensor(float(step))}, batch_size=1)
        if logs:
            loss, l1 = (math.fsum(values) / len(values) for values in zip(*self.window, strict=True))
            self.window = []
            self.shown["loss"] = f"{loss:.4f}"
            self._record(step, dict(zip(_TRAINING, (loss, l1, lr), strict=True)))
        self.bar.update()

    def _read_losses(self) -> None:
        """This waits for a GPU. It comes before every checkpoint, so none is saved once the loss has diverged."""
        values, self.unread = torch.stack(self.unread).tolist() if self.unread else [], []
        for step, (loss, _) in enumerate(values, self.last_step - len(values) + 1):
            if not math.isfinite(loss):
                raise diverged("the loss", step)
        self.window += values

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.log("step", float(trainer.global_step))

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        scores = {name: value.item() for name, value in trainer.callback_metrics.items() if name in _VALIDATION}
        if scores and not trainer.sanity_checking and all(map(math.isfinite, scores.values())):
            self.shown["validation"] = f"{scores.get('validation/frame_psnr') or scores['validation/psnr']:.2f} dB"
            self._record(trainer.global_step, scores)

    def has_validated(self, step: int) -> bool:
        return any(point["step"] == step and not point.keys().isdisjoint(_VALIDATION) for point in self.points)

    def _record(self, step: int, values: dict[str, float]) -> None:
        self.points.append({"step": step, **values})
        self.tracker.follow(self.points)
        if self.bar is not None:
            self.bar.set_postfix(self.shown, refresh=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
