"""The callback that turns the steps' losses into points of the run's curves."""

import math
import time
from collections import defaultdict
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from sepconv_lab.runs import migrations
from sepconv_lab.training.logger import RunLogger
from sepconv_lab.training.resume import diverged

_Losses = dict[str, float]


def is_logged(trainer: pl.Trainer, step: int) -> bool:
    return step % trainer.log_every_n_steps == 0 or step == trainer.max_steps  # type: ignore[attr-defined]


class Curves(pl.Callback):
    """A point holds the mean losses since the last one.

    Its state is in every checkpoint, so a resumed run's curves are those of an uninterrupted one. `self.log` cannot
    do this: it takes means over epochs, forgets them on resuming, and needs all processes to log the same terms.
    """

    def __init__(self, logger: RunLogger) -> None:
        self.logger = logger
        self.seconds = 0.0
        self.last_step = 0
        self.micro_batches: list[dict[str, Tensor]] = []  # Of the step under way.
        self.unread: list[tuple[list[str], Tensor]] = []  # The newest steps' names and values, still on a GPU.
        self.window: list[_Losses] = []  # Each step before those, since the last point.
        self.gradient_norm: Tensor | None = None

    def state_dict(self) -> dict[str, Any]:
        self._read_losses()
        return {"points": self.logger.points, "seconds": self.seconds, "window": self.window}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.logger.points = state["points"]
        self.seconds = state["seconds"]
        self.window = migrations.loss_window(state["window"])

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step = trainer.global_step
        self.clock = time.perf_counter()
        self.logger.tracker.follow(self.logger.points)

    def on_before_optimizer_step(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        """Before any clipping."""
        if is_logged(trainer, trainer.global_step + 1):
            gradients = [weight.grad for weight in module.parameters() if weight.grad is not None]
            self.gradient_norm = get_total_norm(gradients)

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any) -> None:
        losses = {"train/loss": outputs["loss"] * trainer.accumulate_grad_batches, "train/l1": outputs["l1"]}
        losses |= {name: value for name, value in outputs.items() if name.startswith("loss/")}
        self.micro_batches.append(losses)
        step = trainer.global_step
        if step == self.last_step:  # Gradients are still accumulating.
            return

        self.last_step = step
        self._end_step(trainer)
        if is_logged(trainer, step) or module.device.type == "cpu":
            self._read_losses()
        now = time.perf_counter()
        self.seconds += now - self.clock
        self.clock = now

        lr = trainer.optimizers[0].param_groups[0]["lr"]
        if getattr(module, "logs_each_step", True):
            # For users' loggers, whose axis is `step`. Lightning's own is one behind the curves'.
            module.log_dict({"train/lr": torch.tensor(lr), "step": torch.tensor(float(step))}, batch_size=1)
        if is_logged(trainer, step):
            self.logger.add_point(step, self._point(trainer, module, lr))

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.log("step", float(trainer.global_step))

    def _end_step(self, trainer: pl.Trainer) -> None:
        names = list(self.micro_batches[-1])
        zero = torch.zeros_like(self.micro_batches[-1]["train/l1"])
        rows = []
        for losses in self.micro_batches:
            rows.append(torch.stack([losses.get(name, zero).float() for name in names]))
        values = rows[0] if len(rows) == 1 else torch.stack(rows).mean(0)
        # All processes must see a divergence together. The terms may differ between them, and are averaged later.
        if trainer.world_size > 1:
            torch.distributed.all_reduce(values[:2])  # Lightning's `reduce` would first wait at a barrier.
            values[:2] /= trainer.world_size
        self.unread.append((names, values))
        self.micro_batches = []

    def _read_losses(self) -> None:
        """This waits for a GPU. It comes before every checkpoint, so none is saved once the loss has diverged."""
        if not self.unread:
            return
        unread = self.unread
        self.unread = []
        numbers = iter(torch.cat([values for _, values in unread]).tolist())
        first_step = self.last_step - len(unread) + 1
        for step, (names, _) in enumerate(unread, first_step):
            losses = {name: next(numbers) for name in names}
            self.window.append(losses)
            if not math.isfinite(losses["train/loss"]):
                raise diverged("the loss", step)

    def _point(self, trainer: pl.Trainer, module: pl.LightningModule, lr: float) -> _Losses:
        point = self._take_means(trainer)
        point["train/lr"] = lr
        norm = math.nan if self.gradient_norm is None else self.gradient_norm.item()
        if math.isfinite(norm):
            point["train/gradient_norm"] = norm
        curriculum = getattr(module, "curriculum", None)
        if curriculum and curriculum.steps:
            point["train/motion_curriculum"] = int(trainer.global_step <= curriculum.steps)
        return point

    def _take_means(self, trainer: pl.Trainer) -> _Losses:
        windows: list[Any] = [self.window] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(windows, self.window)
        self.window = []
        series = defaultdict(list)
        for window in windows:
            for losses in window:
                for name, value in losses.items():
                    series[name].append(value)
        return {name: math.fsum(values) / len(values) for name, values in series.items()}
