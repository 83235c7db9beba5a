"""The callback that records what the module logs, for `curves.json` and W&B, and draws the progress bar."""

import math
import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from torch import Tensor
from torch.nn.utils import get_total_norm

from sepconv_lab.progress import progress
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.resume import diverged

_TRAINING = ("train/loss", "train/l1", "train/lr")
_TERMS = "loss/"
_VALIDATION = ("validation/psnr", "validation/ssim", "validation/frame_psnr")


class TrackerLogger(Logger):
    """Lightning's view of the tracker, for what users log. `Curves` sends it our own values."""

    name, version = "wandb", "0"

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        ours = *_TRAINING, *_VALIDATION, "epoch"
        if theirs := {
            name: value for name, value in metrics.items() if name not in ours and not name.startswith(_TERMS)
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
        self.window: list[dict[str, float]] = []  # The losses of each step since the last point.
        self.unread: list[tuple[list[str], Tensor]] = []  # The window's newest entries, still on a GPU.
        self.micro_batches: list[dict[str, Any]] = []
        self.gradient_norm: Tensor | None = None
        self.bar: Any = None
        self.shown: dict[str, str] = {}

    def state_dict(self) -> dict[str, Any]:
        self._read_losses()
        return {"points": self.points, "seconds": self.seconds, "window": self.window}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points, self.seconds = state["points"], state["seconds"]
        # Earlier releases kept the first two values, without their names.
        self.window = [
            each if isinstance(each, dict) else dict(zip(_TRAINING, each, strict=False)) for each in state["window"]
        ]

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

    def logs_at(self, trainer: pl.Trainer, step: int) -> bool:
        return step % self.log_every == 0 or step == trainer.max_steps

    def on_before_optimizer_step(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        """Before any clipping."""
        if self.logs_at(trainer, trainer.global_step + 1):
            self.gradient_norm = get_total_norm([each.grad for each in module.parameters() if each.grad is not None])

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any) -> None:
        terms = {name: each for name, each in outputs.items() if name.startswith(_TERMS)}
        values = {"train/loss": outputs["loss"] * trainer.accumulate_grad_batches, "train/l1": outputs["l1"], **terms}
        self.micro_batches.append(values)
        if trainer.global_step == self.last_step:  # Gradients are still accumulating.
            return
        zero = torch.zeros_like(values["train/l1"])
        rows = [torch.stack([each.get(name, zero).float() for name in values]) for each in self.micro_batches]
        stacked = rows[0] if len(rows) == 1 else torch.stack(rows).mean(0)
        # All processes must see a divergence together. The terms may differ between them, and are averaged when logged.
        if trainer.world_size > 1:
            stacked[:2] = trainer.strategy.reduce(stacked[:2].clone(), reduce_op="mean")
        self.unread.append((list(values), stacked))
        self.micro_batches, self.last_step = [], (step := trainer.global_step)
        if (logs := self.logs_at(trainer, step)) or module.device.type == "cpu":
            self._read_losses()
        self.seconds, self.clock = self.seconds + (now := time.perf_counter()) - self.clock, now
        lr = trainer.optimizers[0].param_groups[0]["lr"]
        if logs or getattr(module, "log_every", 1) == 1:
            # `step` is the loggers' axis. Lightning's own is one behind the curves'.
            module.log_dict({"train/lr": torch.tensor(lr), "step": torch.tensor(float(step))}, batch_size=1)
        if logs:
            point = self._take_means(trainer) | {"train/lr": lr}
            if self.gradient_norm is not None and math.isfinite(norm := self.gradient_norm.item()):
                point["train/gradient_norm"] = norm
            if (curriculum := getattr(module, "curriculum", None)) and curriculum.steps:
                point["train/motion_curriculum"] = int(step <= curriculum.steps)
            self.shown["loss"] = f"{point['train/loss']:.4f}"
            self.record(step, point)
        self.bar.update()

    def _take_means(self, trainer: pl.Trainer) -> dict[str, float]:
        window, self.window = self.window, []
        if trainer.world_size > 1:
            windows: list[Any] = [None] * trainer.world_size
            torch.distributed.all_gather_object(windows, window)
            window = [each for own in windows for each in own]
        names = dict.fromkeys(name for each in window for name in each)
        found = {name: [each[name] for each in window if name in each] for name in names}
        return {name: math.fsum(values) / len(values) for name, values in found.items()}

    def _read_losses(self) -> None:
        """This waits for a GPU. It comes before every checkpoint, so none is saved once the loss has diverged."""
        unread, self.unread = self.unread, []
        numbers = iter(torch.cat([values for _, values in unread]).tolist() if unread else [])
        for step, (names, _) in enumerate(unread, self.last_step - len(unread) + 1):
            self.window.append({name: next(numbers) for name in names})
            if not math.isfinite(self.window[-1]["train/loss"]):
                raise diverged("the loss", step)

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.log("step", float(trainer.global_step))

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        scores = {name: value.item() for name, value in trainer.callback_metrics.items() if name in _VALIDATION}
        if scores and not trainer.sanity_checking and all(map(math.isfinite, scores.values())):
            self.shown["validation"] = f"{scores.get('validation/frame_psnr') or scores['validation/psnr']:.2f} dB"
            self.record(trainer.global_step, scores)

    def has_validated(self, step: int) -> bool:
        return any(point["step"] == step and not point.keys().isdisjoint(_VALIDATION) for point in self.points)

    def record(self, step: int, values: dict[str, float]) -> None:
        self.points.append({"step": step, **values})
        self.tracker.follow(self.points)
        if self.bar is not None:
            self.bar.set_postfix(self.shown, refresh=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
