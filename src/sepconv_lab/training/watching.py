"""Callbacks that show how a training is going. None of them can change it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from sepconv_lab.data.triplets import Triplets, whole_triplet
from sepconv_lab.evaluation import pictures
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.runs.folder import validation_psnr
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.curves import Curves
from sepconv_lab.training.datamodule import TripletDataModule
from sepconv_lab.training.weights import MovingAverage

_PICTURES, _PICTURE_SIDE, _MOST_PICTURE_STEPS = 2, 128, 20


@contextlib.contextmanager
def _evaluating(module: pl.LightningModule) -> Iterator[Architecture]:
    """Afterwards the training's random numbers, and each layer's mode, are as they were."""
    modes = {each: each.training for each in module.modules()}
    try:
        with torch.no_grad(), torch.random.fork_rng([module.device] if torch.cuda.is_initialized() else []):
            yield module.eval().model  # type: ignore[misc]
    finally:
        for each, mode in modes.items():
            each.training = mode


class Speed(pl.Callback):
    """For W&B and `sepconv-lab status`. Timings stay out of the curves, which a resumed run repeats exactly."""

    def __init__(self, tracker: Tracker, heartbeat: Heartbeat, curves: Curves, data: TripletDataModule) -> None:
        self.tracker, self.heartbeat, self.curves, self.data = tracker, heartbeat, curves, data

    def _reading(self) -> np.ndarray:
        return np.array([time.perf_counter(), self.data.samples_served, self.data.seconds_waited])

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.first_step = self.last_step = trainer.global_step
        self.started, self.last = time.perf_counter(), self._reading()
        self.heartbeat.update(step=trainer.global_step, validation_psnr=validation_psnr({"points": self.curves.points}))

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if (step := trainer.global_step) == self.last_step:
            return
        self.last_step, pace = step, (time.perf_counter() - self.started) / (step - self.first_step)
        self.heartbeat.update(step=step, seconds_left=pace * (trainer.max_steps - step))
        if self.curves.logs_at(trainer, step):
            (seconds, samples, waited), self.last = (now := self._reading()) - self.last, now
            self.tracker.add_to_next_row(
                {"speed/samples_per_second": samples / seconds, "speed/data_wait": waited / seconds}
            )

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        scores = {
            name: each.item() for name, each in trainer.callback_metrics.items() if name.startswith("validation/")
        }
        self.heartbeat.update(validation_psnr=validation_psnr({"validation": scores}))


class Pictures(pl.Callback):
    """Of the same few validation samples, at some of the validations."""

    def __init__(self, tracker: Tracker, triplets: Triplets) -> None:
        self.tracker, self.triplets, self.next_step = tracker, triplets, 0
        self.samples: list[torch.Tensor] = []

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.global_step < min(self.next_step, trainer.max_steps) or trainer.sanity_checking:
            return
        self.next_step, is_first = trainer.global_step + trainer.max_steps // _MOST_PICTURE_STEPS, not self.samples
        for item in dict.fromkeys(
            np.linspace(0, (self.triplets.count or _PICTURES) - 1, _PICTURES * is_first, dtype=int)
        ):
            triplet = whole_triplet(self.triplets, int(item))
            window = pictures.busiest(triplet[0] - triplet[2], _PICTURE_SIDE)
            self.samples.append(torch.stack([each[window] for each in triplet]))
        shown: dict[str, list[tuple[np.ndarray, str]]] = {}
        with _evaluating(module) as model:
            for number, triplet in enumerate(each.to(module.device) for each in self.samples):
                for name, pixels in pictures.describe(model(triplet[:1], triplet[2:])[0], triplet, model).items():
                    if is_first or name not in ("inputs", "truth"):
                        shown.setdefault(f"pictures/{name}", []).append((pixels, f"sample {number}"))
        self.tracker.add_to_next_row({}, shown)


class Benchmarks(pl.Callback):
    """Their scores go to the curves alone, and not to Lightning, where a callback could select by them."""

    def __init__(
        self,
        score: Callable[[Architecture], dict[str, float]],
        every: int,
        curves: Curves,
        average: MovingAverage | None,
    ) -> None:
        self.score, self.every, self.curves, self.average = score, every, curves, average

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step = trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        if (step := trainer.global_step) != self.last_step and step % self.every == 0:
            with (
                self.average.in_use(module) if self.average else contextlib.nullcontext(),
                _evaluating(module) as model,
            ):
                self.curves.record(step, self.score(model))
        self.last_step = step
