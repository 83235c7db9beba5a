"""What training and validation see. Every sample is a function of the seed and its position alone."""

import bisect
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.data.aligned import AlignedStream
from sepconv_lab.data.maps import Layout, Unpacked
from sepconv_lab.data.pending import Pending, make
from sepconv_lab.data.selection import Augmented, Hardest, Mixed, Turned
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream, TimedCropStream, Triplets, whole_triplet
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch
from sepconv_lab.training.settings import Sampling
from sepconv_lab.utils.errors import InputError


class Crops(Protocol):
    def __getitem__(self, positions: Sequence[int], /) -> Batch: ...


def sampled(triplets: Triplets, sampling: Sampling, augment: Callable[[Tensor], Tensor] | None = None) -> Triplets:
    if sampling.hardest_of > 1:
        triplets = Hardest(triplets, sampling.hardest_of)
    if sampling.generated_share:
        triplets = Mixed(triplets, synthetic_data(sampling.generated_motion).train, sampling.generated_share)
    if augment:
        triplets = Augmented(triplets, augment)
    if sampling.quarter_turns:
        triplets = Turned(triplets)
    return triplets


def crop_stream(
    model: Architecture | None, triplets: Triplets, crop: int, seed: int, timed: bool = True, maps: Layout = ()
) -> Crops:
    """As this model needs them. Without `timed`, they are at the midpoint even for one that takes a time."""
    crops: Crops = CropStream(triplets, crop, seed)
    if isinstance(model, MotionArchitecture):
        return AlignedStream(triplets, crop, seed, *model.crop_alignment())
    if model is not None:
        own_crops = model.training_crops(triplets, crop, seed)
        if own_crops is not None:
            return own_crops
        if timed and model.takes_time:
            crops = TimedCropStream(triplets, crop, seed)
    if maps:
        return Unpacked(crops, maps)
    return crops


def check_maps(architecture: type[Architecture] | None, sampling: Sampling) -> None:
    """For data that has some."""
    if sampling.generated_share:
        raise InputError("generated scenes lack this data's maps: use sampling.generated_share=0")
    if architecture and architecture.cuts_its_own_crops():
        raise InputError(f"data: {architecture.name} cuts its own crops, and so takes no maps beside the frames")


class Stage(NamedTuple):
    first_step: int
    batch_size: int
    crops: Crops


class TrainingStream(torch.utils.data.Dataset[Batch]):
    """One endless row of samples, in stages. No batch spans two of them."""

    def __init__(self, stages: Sequence[Stage], period: int = 0) -> None:
        """With a `period`, the first so many samples are repeated."""
        self.stages = stages
        self.period = period
        self.first_positions = [0]
        for stage, following in itertools.pairwise(stages):
            samples = (following.first_step - stage.first_step) * stage.batch_size
            self.first_positions.append(self.first_positions[-1] + samples)

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        return make(self.pending(positions))

    def pending(self, positions: Sequence[int]) -> Batch | Pending:
        """Returns the batch, or as much of it as the host has to do."""
        if self.period:
            positions = [position % self.period for position in positions]
        index = bisect.bisect_right(self.first_positions, positions[0]) - 1
        crops = self.stages[index].crops
        return crops.pending(positions) if isinstance(crops, CropStream) else crops[positions]

    def positions(self, step: int) -> range:
        """Of that step's whole batch."""
        index = bisect.bisect_right(self.stages, step, key=lambda stage: stage.first_step) - 1
        stage = self.stages[index]
        first = self.first_positions[index] + (step - stage.first_step) * stage.batch_size
        return range(first, first + stage.batch_size)


class ValidationBatches:
    """Crops, and then whole frames spread evenly over the set. Every process validates on all of them."""

    def __init__(self, crops: list[Batch], triplets: Triplets, frames: int, bits: int) -> None:
        self.crops = [dataclasses.replace(batch, bits=bits) for batch in crops]
        self.bits = bits
        self.triplets = triplets
        count = triplets.count or frames
        self.items = np.linspace(0, count - 1, min(frames, count)).round().astype(int).tolist()

    def __len__(self) -> int:
        return len(self.crops) + len(self.items)

    def __iter__(self) -> Iterator[Batch]:
        yield from self.crops
        for item in self.items:
            batch = Batch.of_triplets(whole_triplet(self.triplets, item)[None])
            yield dataclasses.replace(batch, is_whole_frame=True, bits=self.bits)
