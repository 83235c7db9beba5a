"""What training and validation see. Every sample is a function of the seed and its position alone."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.data.maps import Layout, Unpacked
from sepconv_lab.data.selection import Augmented, Hardest, Mixed, Turned
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream, TimedCropStream, Triplets, whole_triplet
from sepconv_lab.errors import InputError
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.training.settings import Sampling


def sampled(triplets: Triplets, sampling: Sampling, augment: Callable[[Tensor], Tensor] | None = None) -> Triplets:
    if sampling.hardest_of > 1:
        triplets = Hardest(triplets, sampling.hardest_of)
    if sampling.generated_share:
        triplets = Mixed(triplets, synthetic_data(sampling.generated_motion).train, sampling.generated_share)
    triplets = Augmented(triplets, augment) if augment else triplets
    return Turned(triplets) if sampling.quarter_turns else triplets


def crop_stream(
    model: Architecture | None, triplets: Triplets, crop: int, seed: int, timed: bool = True, maps: Layout = ()
) -> Any:
    """In the form that the model's `attempt_crops` takes."""
    if model is not None and (own := model.training_crops(triplets, crop, seed)) is not None:
        return own
    crops = (TimedCropStream if timed and model is not None and model.takes_time else CropStream)(triplets, crop, seed)
    return Unpacked(crops, maps) if maps else crops


def check_maps(architecture: type[Architecture] | None, sampling: Sampling) -> None:
    """For data that has some."""
    if sampling.generated_share:
        raise InputError("generated scenes lack this data's maps: use sampling.generated_share=0")
    if architecture and architecture.cuts_its_own_crops():
        raise InputError(f"data: {architecture.name} cuts its own crops, and so takes no maps beside the frames")


class Stage(NamedTuple):
    first_step: int
    batch_size: int
    crops: Any  # From positions to a batch.


class TrainingStream(torch.utils.data.Dataset[Any]):
    """One endless row of samples, in stages. No batch spans two of them."""

    def __init__(self, stages: Sequence[Stage], period: int = 0) -> None:
        """With a `period`, the first so many samples are repeated."""
        self.stages, self.period, self.first_positions = stages, period, [0]
        for stage, following in itertools.pairwise(stages):
            self.first_positions.append(
                self.first_positions[-1] + (following.first_step - stage.first_step) * stage.batch_size
            )

    def __getitem__(self, positions: Sequence[int]) -> Any:
        positions = [each % self.period for each in positions] if self.period else positions
        return self.stages[bisect.bisect_right(self.first_positions, positions[0]) - 1].crops[positions]

    def positions(self, step: int) -> range:
        """Of that step's whole batch."""
        index = bisect.bisect_right(self.stages, step, key=lambda stage: stage.first_step) - 1
        first_step, size, _ = self.stages[index]
        first = self.first_positions[index] + (step - first_step) * size
        return range(first, first + size)


class WholeFrames(NamedTuple):
    frames: Tensor  # [1, 3 frames, 3, H, W].


class ValidationBatches:
    """Crops, and then whole frames spread evenly over the set. Every process validates on all of them."""

    def __init__(self, crops: list[Any], triplets: Triplets, frames: int) -> None:
        self.crops, self.triplets, self.frames = crops, triplets, frames

    def __len__(self) -> int:
        return len(self.crops) + min(self.frames, self.triplets.count or self.frames)

    def __iter__(self) -> Iterator[Any]:
        yield from self.crops
        count = len(self) - len(self.crops)
        for item in np.linspace(0, (self.triplets.count or count) - 1, count).round().astype(int).tolist():
            yield WholeFrames(whole_triplet(self.triplets, item)[None])
