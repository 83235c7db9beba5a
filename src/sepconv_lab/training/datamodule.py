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
from sepconv_lab.errors import InputError
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.training.loading import load, own_cores
from sepconv_lab.training.settings import CropStage, MotionCurriculum, Sampling
from sepconv_lab.training.stream import Stage, TrainingStream, ValidationBatches, check_maps, crop_stream, sampled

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
        opened = _open(data, max([crop, *(each.crop for each in crop_schedule)]))
        self.damage = DamageLog()
        sets = {"train": opened.train, "validation": opened.validation}
        tolerant: Any = {
            name: Tolerant(each, name, self.damage) for name, each in sets.items() if isinstance(each, StoredTriplets)
        }
        self.data = dataclasses.replace(opened, **tolerant)
        self.crop, self.batch_size, self.seed = crop, batch_size, seed
        self.sampling, self.curriculum, self.crop_schedule = sampling, curriculum, crop_schedule
        self.augmentation, self.samples_served, self.seconds_waited = augmentation, 0, 0.0
        self.validation_crops, self.validation_frames = validation_crops, validation_frames
        one_pass = -(-count // batch_size) if (count := self.data.train.count) else _GENERATED_EPOCH_STEPS
        self.steps_per_epoch, self.workers, self.overfit_batches = steps_per_epoch or one_pass, workers, overfit_batches

    def train_dataloader(self) -> "TrainingBatches":
        return TrainingBatches(self)

    def val_dataloader(self) -> ValidationBatches | list[Any]:
        """The same for every seed."""
        if self.overfit_batches:
            triplets, count = self.data.train, min(self.overfit_batches * self.batch_size, self.validation_crops)
            crops = self._training_crops(self._model, self.crop)
        elif self.data.validation is not None:  # At the midpoint, whether or not the model takes a time.
            triplets, count = self.data.validation, self.validation_crops
            crops = crop_stream(self._model, triplets, self.crop, 0, timed=False, maps=self.data.maps)
        else:
            return []
        batches = [crops[range(count)[n : n + _VALIDATION_BATCH]] for n in range(0, count, _VALIDATION_BATCH)]
        return ValidationBatches(batches, triplets, self.validation_frames) if count or self.validation_frames else []

    def stream(self, model: Architecture | None, steps: int) -> TrainingStream:
        """The motion curriculum's scenes and then the data, in the sizes of the crop schedule."""
        sizes = {0: (self.crop, self.batch_size)}
        sizes |= {round(each.at * steps): (each.crop, each.batch_size) for each in self.crop_schedule}
        slow = Hardest(synthetic_data(self.curriculum.max_motion).train, 2)
        stages = []
        for step in sorted({*sizes, self.curriculum.steps}):
            crop, batch_size = sizes[max(start for start in sizes if start <= step)]
            is_slow = step < self.curriculum.steps
            crops = crop_stream(model, slow, crop, self.seed) if is_slow else self._training_crops(model, crop)
            stages.append(Stage(step, batch_size, crops))
        return TrainingStream(stages, self.overfit_batches * self.batch_size)

    def _training_crops(self, model: Architecture | None, crop: int) -> Any:
        if self.data.maps:
            check_maps(None if model is None else type(model), self.sampling)
        triplets = sampled(self.data.train, self.sampling, self.augmentation)
        return crop_stream(model, triplets, crop, self.seed, maps=self.data.maps)

    @property
    def _model(self) -> Architecture | None:
        model = getattr(self.trainer.lightning_module, "model", None) if self.trainer else None
        return model if isinstance(model, Architecture) else None


class TrainingBatches:
    """This process's part of each batch, for one epoch from the Trainer's current step."""

    def __init__(self, data: TripletDataModule) -> None:
        self.data, self.trainer = data, data.trainer
        self.accumulated = self.trainer.accumulate_grad_batches if self.trainer else 1

    def __len__(self) -> int:
        return self.data.steps_per_epoch * self.accumulated

    def __iter__(self) -> Iterator[Any]:
        """A generator, so that nothing is read before the Trainer has restored its step."""
        data, trainer = self.data, self.trainer
        first, rank, processes = (
            (trainer.global_step, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        steps = trainer.estimated_stepping_batches if trainer and data.crop_schedule else data.steps_per_epoch
        if not 0 < steps < math.inf:
            raise InputError("a crop schedule needs a training that ends: give the Trainer max_steps or max_epochs")
        stream, parts = data.stream(data._model, int(steps)), processes * self.accumulated
        for size in (each.batch_size for each in stream.stages if each.batch_size % parts):
            raise InputError(f"batch_size={size} does not divide among {parts} devices or accumulated steps")
        own = (
            batch[part * len(batch) // parts : (part + 1) * len(batch) // parts]
            for batch in map(stream.positions, range(first, first + data.steps_per_epoch))
            for part in range(rank, parts, processes)
        )
        device = trainer.strategy.root_device if trainer else torch.device("cpu")
        if (workers := data.workers) is None:  # On a CPU, workers would only take cores from the network.
            workers = max(1, own_cores(processes, trainer.num_devices) - 1) if trainer and device.type != "cpu" else 0
        asked = time.perf_counter()
        for index, batch in enumerate(load(stream, own, workers, device)):
            data.seconds_waited += time.perf_counter() - asked
            data.samples_served += len(stream.positions(first + index // self.accumulated)) // self.accumulated
            yield batch
            asked = time.perf_counter()


def _open(data: Any, crop: int) -> TrainingData:
    if isinstance(data, str | os.PathLike):
        from sepconv_lab.data.videos import video_data

        return video_data(Path(data).expanduser(), crop)
    return synthetic_data() if data is None else data if isinstance(data, TrainingData) else user_data(data, crop)
