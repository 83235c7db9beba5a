"""The LightningDataModule."""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from sepconv_lab.data.damage import DamageLog, Tolerant
from sepconv_lab.data.selection import Hardest
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import StoredTriplets, TrainingData
from sepconv_lab.data.user_training import user_data
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch
from sepconv_lab.training.loading import load
from sepconv_lab.training.settings import CropStage, MotionCurriculum, Sampling
from sepconv_lab.training.stream import (
    Crops,
    Stage,
    TrainingStream,
    ValidationBatches,
    check_maps,
    crop_stream,
    sampled,
)
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.machine import own_cores

_GENERATED_EPOCH_STEPS = 100
_VALIDATION_BATCH = 16


class TripletDataModule(pl.LightningDataModule):
    """Crops of triplets. Step n's batch depends on the seed and n alone, so a resumed training sees the same data.

    Args:
        data: a folder of clips; anything with a length whose items are 3 or more frames; or None for generated scenes.
        batch_size: of a whole step, over all devices and accumulated batches.
        steps_per_epoch: by default one pass over the data, or 100 steps of generated scenes.
        workers: data-loading processes. None chooses by device.
        overfit_batches: train, and validate, on the first so many batches alone.
        augmentation: changes each training crop's [frame, 3, H, W] colours.
    """

    def __init__(
        self,
        data: TrainingData | str | os.PathLike[str] | Sequence[Any] | None = None,
        crop: int = 64,
        batch_size: int = 4,
        seed: int = 0,
        *,
        sampling: Sampling = Sampling(),
        curriculum: MotionCurriculum = MotionCurriculum(),
        crop_schedule: Sequence[CropStage] = (),
        validation_crops: int = 64,
        validation_frames: int = 0,
        steps_per_epoch: int | None = None,
        workers: int | None = None,
        overfit_batches: int = 0,
        augmentation: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        largest_crop = max([crop, *(stage.crop for stage in crop_schedule)])
        self.damage = DamageLog()
        self.data = _tolerating_damage(_open(data, largest_crop), self.damage)
        self.crop = crop
        self.batch_size = batch_size
        self.seed = seed
        self.sampling = sampling
        self.curriculum = curriculum
        self.crop_schedule = crop_schedule
        self.validation_crops = validation_crops
        self.validation_frames = validation_frames
        self.steps_per_epoch = steps_per_epoch or _steps_in_one_pass(self.data, batch_size)
        self.workers = workers
        self.overfit_batches = overfit_batches
        self.augmentation = augmentation

        self.samples_served = 0
        self.seconds_waited = 0.0

    def train_dataloader(self) -> "TrainingBatches":
        return TrainingBatches(self)

    def val_dataloader(self) -> ValidationBatches | list[Any]:
        """The same for every seed."""
        count = self.validation_crops
        if self.overfit_batches:
            triplets = self.data.train
            count = min(count, self.overfit_batches * self.batch_size)
            crops = self._training_crops(self.model, self.crop)
        elif self.data.validation is not None:
            triplets = self.data.validation
            crops = crop_stream(self.model, triplets, self.crop, 0, timed=False, maps=self.data.maps)
        else:
            return []
        if not count and not self.validation_frames:
            return []

        batches = []
        for first in range(0, count, _VALIDATION_BATCH):
            batches.append(crops[range(first, min(first + _VALIDATION_BATCH, count))])
        return ValidationBatches(batches, triplets, self.validation_frames, self.data.bits)

    def stream(self, model: Architecture | None, steps: int) -> TrainingStream:
        """The motion curriculum's scenes and then the data, in the sizes of the crop schedule."""
        sizes = {0: (self.crop, self.batch_size)}  # By their first step.
        for later in self.crop_schedule:
            sizes[round(later.at * steps)] = later.crop, later.batch_size
        slow_scenes = Hardest(synthetic_data(self.curriculum.max_motion).train, 2)

        stages = []
        for step in sorted({*sizes, self.curriculum.steps}):
            crop, batch_size = sizes[max(start for start in sizes if start <= step)]
            if step < self.curriculum.steps:
                crops = crop_stream(model, slow_scenes, crop, self.seed)
            else:
                crops = self._training_crops(model, crop)
            stages.append(Stage(step, batch_size, crops))
        return TrainingStream(stages, self.overfit_batches * self.batch_size)

    def _training_crops(self, model: Architecture | None, crop: int) -> Crops:
        if self.data.maps:
            check_maps(None if model is None else type(model), self.sampling)
        triplets = sampled(self.data.train, self.sampling, self.augmentation)
        return crop_stream(model, triplets, crop, self.seed, maps=self.data.maps)

    @property
    def model(self) -> Architecture | None:
        """The one that is being trained, which may need its crops in a form of its own."""
        if self.trainer is None:
            return None
        model = getattr(self.trainer.lightning_module, "model", None)
        return model if isinstance(model, Architecture) else None


class TrainingBatches:
    """This process's part of each batch, for one epoch from the Trainer's current step."""

    def __init__(self, data: TripletDataModule) -> None:
        self.data = data
        self.trainer = data.trainer
        self.rank = 0
        self.processes = 1
        self.accumulated = 1
        self.device = torch.device("cpu")
        if self.trainer:
            self.rank = self.trainer.global_rank
            self.processes = self.trainer.world_size
            self.accumulated = self.trainer.accumulate_grad_batches
            self.device = self.trainer.strategy.root_device

    def __len__(self) -> int:
        return self.data.steps_per_epoch * self.accumulated

    def __iter__(self) -> Iterator[Batch]:
        """A generator, so that nothing is read before the Trainer has restored its step."""
        first_step = self.trainer.global_step if self.trainer else 0
        stream = self.data.stream(self.data.model, self._total_steps())
        parts = self.processes * self.accumulated
        for stage in stream.stages:
            if stage.batch_size % parts:
                raise InputError(
                    f"batch_size={stage.batch_size} does not divide among {parts} devices or accumulated steps"
                )

        asked = time.perf_counter()
        for batch in load(stream, self._own_positions(stream, first_step), self._workers(), self.device):
            self.data.seconds_waited += time.perf_counter() - asked
            self.data.samples_served += len(batch.frame0) * self.processes
            yield batch
            asked = time.perf_counter()

    def _total_steps(self) -> int:
        if not self.trainer or not self.data.crop_schedule:
            return self.data.steps_per_epoch
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise InputError("a crop schedule needs a training that ends: give the Trainer max_steps or max_epochs")
        return int(steps)

    def _own_positions(self, stream: TrainingStream, first_step: int) -> Iterator[range]:
        parts = self.processes * self.accumulated
        for step in range(first_step, first_step + self.data.steps_per_epoch):
            positions = stream.positions(step)
            size = len(positions) // parts
            for part in range(self.rank, parts, self.processes):
                yield positions[part * size : (part + 1) * size]

    def _workers(self) -> int:
        if self.data.workers is not None:
            return self.data.workers
        if not self.trainer or self.device.type == "cpu":  # There they would only take cores from the network.
            return 0
        return max(1, own_cores(self.processes, self.trainer.num_devices) - 1)


def _open(data: Any, crop: int) -> TrainingData:
    if data is None:
        return synthetic_data()
    if isinstance(data, TrainingData):
        return data
    if isinstance(data, str | os.PathLike):
        from sepconv_lab.data.videos import video_data  # Late, since it brings PyAV.

        return video_data(Path(data).expanduser(), crop)
    return user_data(data, crop)


def _tolerating_damage(data: TrainingData, log: DamageLog) -> TrainingData:
    tolerant: dict[str, Any] = {}
    for name, triplets in (("train", data.train), ("validation", data.validation)):
        if isinstance(triplets, StoredTriplets):
            tolerant[name] = Tolerant(triplets, name, log)
    return dataclasses.replace(data, **tolerant)


def _steps_in_one_pass(data: TrainingData, batch_size: int) -> int:
    if not data.train.count:
        return _GENERATED_EPOCH_STEPS
    return math.ceil(data.train.count / batch_size)
