"""What every training set provides, and the endless, repeatable stream of crops that training draws from it."""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

import numpy as np
import torch
from annotated_types import Interval
from torch import Tensor

from sepconv_lab.data.pending import Pending, Pixels, later, make
from sepconv_lab.data.trained_on import TrainedOn
from sepconv_lab.nn.batch import Batch

GENERATED_FRAME_SIDE = 256
# The limits of the built-in data sets' settings.
MaxMotion = Annotated[float, Interval(ge=0, le=1000)]
Share = Annotated[float, Interval(ge=0, lt=1)]


class Window(NamedTuple):
    frames: Tensor  # [frame, 3, H, W] in 0..1.
    times: Sequence[float]  # Rising from 0 to 1.


class Triplets(Protocol):
    @property
    def count(self) -> int | None:
        """None for a set with no end."""

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Pixels:
        """[B, 3 frames, 3, size, size]. A crop depends on nothing but its item and its generator."""

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        """Up to `size` pixels each way: the two inputs, and between them the targets that this set has."""


class StoredTriplets(abc.ABC):
    """Triplets whose frames are read, and not drawn."""

    @abc.abstractmethod
    def whole(self, item: int) -> Tensor:
        """[3 frames, 3, H, W] in 0..1."""


@dataclass(frozen=True)
class TrainingData:
    train: Triplets
    validation: Triplets | None
    fingerprint: str  # Of the content, wherever it is stored.
    summary: str
    validation_fingerprint: str = ""  # Where `fingerprint` does not cover it.
    maps: tuple[tuple[str, tuple[int, ...]], ...] = ()  # See `data.maps`.
    bits: int = 8  # That validation rounds to.
    is_public: bool = False  # Whether W&B may be sent pictures of it.
    frames_seen: Callable[[], TrainedOn] = TrainedOn  # What a run keeps of the training frames.


def random_corner(height: int, width: int, size: int, generator: np.random.Generator) -> tuple[int, int]:
    return int(generator.integers(height - size + 1)), int(generator.integers(width - size + 1))


def random_window(height: int, width: int, size: int, generator: np.random.Generator) -> tuple[slice, slice]:
    """Rows and columns of up to `size` pixels."""
    top, left = (int(generator.integers(max(side - size, 0) + 1)) for side in (height, width))
    return slice(top, min(top + size, height)), slice(left, min(left + size, width))


def generated_times(generator: np.random.Generator) -> list[float]:
    """The midpoint, which is asked for most, and one other time."""
    return sorted([0.0, 0.5, generator.uniform(0.04, 0.96), 1.0])


def to_floats(pixels: np.ndarray) -> Tensor:
    """[..., H, W, C] uint8 or uint16 to [..., C, H, W] in 0..1."""
    planes = np.ascontiguousarray(np.moveaxis(pixels, -1, -3))
    return torch.from_numpy(planes).float().div_(np.iinfo(pixels.dtype).max)


def to_crops(pixels: np.ndarray) -> Tensor:
    """[..., H, W, C] to [..., C, H, W]. Bytes stay bytes, and in their order in memory, until `pending.make`."""
    if pixels.dtype != np.uint8:
        return to_floats(pixels)
    return torch.from_numpy(pixels).movedim(-1, -3)


def bits_of(pixels: np.ndarray) -> int:
    return 8 * pixels.dtype.itemsize


class CropStream(torch.utils.data.Dataset[Batch]):
    """Sample n is a function of the seed and n alone, so no resume, worker or device count can change it."""

    def __init__(self, triplets: Triplets, size: int, seed: int) -> None:
        self.triplets, self.size, self.seed = triplets, size, seed

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        return make(self.pending(positions))

    def pending(self, positions: Sequence[int]) -> Pending:
        items = [item_at(self.seed, position, self.triplets.count) for position in positions]
        generators = [np.random.default_rng([self.seed, 1, position]) for position in positions]
        crops = self.triplets.crops(items, generators, self.size)
        return later(_flipped_batch, crops, list(map(_axes_to_flip, generators)))


def _flipped_batch(crops: Tensor, axes: list[list[int]]) -> Batch:
    return Batch.of_triplets(torch.stack(list(map(torch.flip, crops, axes))))


class TimedCropStream(torch.utils.data.Dataset[Batch]):
    """For a model that takes a time: crops as `CropStream`'s, and the time of each middle frame."""

    def __init__(self, triplets: Triplets, size: int, seed: int) -> None:
        self.triplets, self.size, self.seed = triplets, size, seed

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        crops, times = zip(*map(self._crop, positions), strict=True)
        return Batch.of_triplets(torch.stack(crops), torch.tensor(times))

    def _crop(self, position: int) -> tuple[Tensor, float]:
        generator = np.random.default_rng([self.seed, 6, position])
        frames, times = self.triplets.window(item_at(self.seed, position, self.triplets.count), generator, self.size)
        target = int(generator.integers(1, len(times) - 1))
        frames, is_reversed = flip_at_random(frames[[0, target, -1]], generator)
        return frames, float(1 - times[target] if is_reversed else times[target])


def item_at(seed: int, position: int, count: int | None) -> int:
    return int(_epoch_order(seed, position // count, count)[position % count]) if count else position


@functools.lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)


def _axes_to_flip(generator: np.random.Generator) -> list[int]:
    return [axis for axis, chance in zip((0, 2, 3), generator.random(3), strict=True) if chance < 0.5]


def flip_at_random(frames: Tensor, generator: np.random.Generator) -> tuple[Tensor, bool]:
    """Time reversal and both flips, and whether time was reversed."""
    axes = _axes_to_flip(generator)
    return frames.flip(axes) if axes else frames, 0 in axes


def whole_triplet(triplets: Triplets, item: int) -> Tensor:
    """[3 frames, 3, H, W]. Generated scenes have no size of their own."""
    if isinstance(triplets, StoredTriplets):
        return triplets.whole(item)
    return make(triplets.crops([item], [np.random.default_rng([0, 7, item])], GENERATED_FRAME_SIDE))[0]


def first_readable(read: Callable[[int], object], count: int) -> int:
    """Of a few items spread over a set. If none of them can be read, the fault is not that of one sample."""
    errors = []
    for item in dict.fromkeys(np.linspace(0, count - 1, 8).astype(int).tolist()):
        try:
            read(item)
            return item
        except Exception as error:
            errors.append(error)
    raise errors[0]


def held_out_count(count: int, share: float) -> int:
    """At least one for validation, unless the share is zero, and at least one for training."""
    return min(max(round(share * count), int(share > 0)), count - 1)
