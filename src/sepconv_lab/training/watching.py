"""Callbacks that show how a training is going. None of them can change it."""

import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from sepconv_lab.data.triplets import Triplets, whole_triplet
from sepconv_lab.evaluation import pictures
from sepconv_lab.runs.folder import ranking_psnr, validation_psnr
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.training.curves import is_logged
from sepconv_lab.training.datamodule import TripletDataModule
from sepconv_lab.training.logger import RunLogger
from sepconv_lab.training.model_checks import evaluating
from sepconv_lab.training.weights import MovingAverage, validation_scores
from sepconv_lab.utils.progress import progress

_PICTURES = 2
_PICTURE_SIDE = 128
_MOST_PICTURE_STEPS = 20
_SLOW_LOADER_SHARE = 0.25  # Of the time between two points of the curves.
_SLOW_POINTS = 3

logger = logging.getLogger(__name__)


class _EachStep(pl.Callback):
    """With accumulated gradients, Lightning's hook comes several times for each step of the optimiser."""

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step = trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        if trainer.global_step != self.last_step:
            self.last_step = trainer.global_step
            self.on_step_end(trainer, module)

    def on_step_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        raise NotImplementedError


class StepBar(_EachStep):
    """Lightning's bars count an epoch's batches, fill a job's log file, and make each step wait for a GPU."""

    def __init__(self, logger: RunLogger) -> None:
        self.logger = logger
        self.bar: Any = None
        self.shown: dict[str, str] = {}

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        super().on_train_start(trainer, module)
        steps = trainer.max_steps
        self.bar = progress(desc="Training", total=steps, initial=trainer.global_step, unit="step", smoothing=0.02)

    def on_step_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        for point in self.logger.points[-2:]:
            psnr = ranking_psnr(point)
            if psnr is not None:
                self.shown["validation"] = f"{psnr:.2f} dB"
            elif "train/loss" in point:
                self.shown["loss"] = f"{point['train/loss']:.4f}"
        self.bar.set_postfix(self.shown, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()


class Speed(_EachStep):
    """For W&B and `sepconv-lab status`. Timings stay out of the curves, which a resumed run repeats exactly."""

    def __init__(self, logger: RunLogger, heartbeat: Heartbeat, data: TripletDataModule) -> None:
        self.logger = logger
        self.heartbeat = heartbeat
        self.data = data
        self.slow_points = 0
        self.has_warned = False

    def _reading(self) -> np.ndarray:
        return np.array([time.perf_counter(), self.data.samples_served, self.data.seconds_waited])

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        super().on_train_start(trainer, module)
        self.first_step = trainer.global_step
        self.started = time.perf_counter()
        self.last_reading = self._reading()
        self.heartbeat.update(step=trainer.global_step, validation_psnr=validation_psnr({"points": self.logger.points}))

    def on_step_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        step = trainer.global_step
        seconds_per_step = (time.perf_counter() - self.started) / (step - self.first_step)
        self.heartbeat.update(step=step, seconds_left=seconds_per_step * (trainer.max_steps - step))
        if is_logged(trainer, step):
            reading = self._reading()
            seconds, samples, waited = reading - self.last_reading
            self.last_reading = reading
            speeds = {"speed/samples_per_second": samples / seconds, "speed/data_wait": waited / seconds}
            self.logger.tracker.add_to_next_row(speeds)
            if module.device.type != "cpu" and trainer.is_global_zero:
                self._warn_of_a_slow_loader(seconds, waited)

    def _warn_of_a_slow_loader(self, seconds: float, waited: float) -> None:
        """Once, when the wait has been long at several points in a row, and so is not the workers' start."""
        self.slow_points = self.slow_points + 1 if waited > _SLOW_LOADER_SHARE * seconds else 0
        if self.slow_points == _SLOW_POINTS and not self.has_warned:
            self.has_warned = True
            logger.warning(
                "The GPU waits for data %.0f%% of the time. Give the job more cores or workers=, and keep the data and "
                "SEPCONV_LAB_CACHE on a local SSD. For Vimeo-90k, data.cache=true helps from the second epoch on.",
                100 * waited / seconds,
            )

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.heartbeat.update(validation_psnr=ranking_psnr(validation_scores(trainer)))


class Pictures(pl.Callback):
    """Of the same few validation samples, at some of the validations."""

    def __init__(self, tracker: Tracker, triplets: Triplets) -> None:
        self.tracker = tracker
        self.triplets = triplets
        self.next_step = 0
        self.samples: list[torch.Tensor] = []

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        """Before the validation's scores are logged, so that they share a row."""
        if trainer.global_step < min(self.next_step, trainer.max_steps) or trainer.sanity_checking:
            return
        self.next_step = trainer.global_step + trainer.max_steps // _MOST_PICTURE_STEPS
        unchanging = ("inputs", "truth") if self.samples else ()
        self.samples = self.samples or self._cut_samples()

        shown = defaultdict(list)
        with evaluating(module, module.device):
            for number, sample in enumerate(self.samples):
                triplet = sample.to(module.device)
                prediction = module.model(triplet[:1], triplet[2:])[0]
                for name, pixels in pictures.describe(prediction, triplet, module.model).items():
                    if name not in unchanging:
                        shown[f"pictures/{name}"].append((pixels, f"sample {number}"))
        self.tracker.add_to_next_row({}, shown)

    def _cut_samples(self) -> list[torch.Tensor]:
        last_item = (self.triplets.count or _PICTURES) - 1
        items = np.unique(np.linspace(0, last_item, _PICTURES, dtype=int))
        samples = []
        for item in items.tolist():
            triplet = whole_triplet(self.triplets, item)
            window = pictures.busiest(triplet[0] - triplet[2], _PICTURE_SIDE)
            samples.append(torch.stack([frame[window] for frame in triplet]))
        return samples


class Benchmarks(_EachStep):
    """Their scores go to the curves alone, and not to Lightning, where a callback could select by them."""

    def __init__(
        self, score: Callable[[Any], dict[str, float]], every: int, logger: RunLogger, average: MovingAverage | None
    ) -> None:
        self.score = score
        self.every = every
        self.logger = logger
        self.average = average

    def on_step_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.global_step % self.every:
            return
        with contextlib.ExitStack() as stack:
            if self.average:
                stack.enter_context(self.average.in_use(module))
            stack.enter_context(evaluating(module, module.device))
            self.logger.add_point(trainer.global_step, self.score(module.model))
