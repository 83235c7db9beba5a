"""What every training set provides, and the endless, repeatable stream of crops that training draws from it."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class Triplets(Protocol):
    @property
    def count(self) -> int | None:
        """None for a set with no end."""

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        """[B, 3 frames, 3, size, size] in 0..1. A crop depends on nothing but its item and its generator."""


@dataclass(frozen=True)
class TrainingData:
    train: Triplets
    validation: Triplets | None
    fingerprint: str  # Of the content, wherever it is stored.
    summary: str


def random_corner(height: int, width: int, size: int, generator: np.random.Generator) -> tuple[int, int]:
    return int(generator.integers(height - size + 1)), int(generator.integers(width - size + 1))


def to_floats(pixels: np.ndarray) -> Tensor:
    """[..., H, W, C] uint8 to [..., C, H, W] in 0..1."""
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(pixels, -1, -3))).float().div_(255)


class CropStream(torch.utils.data.Dataset[Tensor]):
    """Sample n is a function of the seed and n alone, so no resume, worker or device count can change it."""

    def __init__(self, triplets: Triplets, size: int, seed: int) -> None:
        self.triplets, self.size, self.seed = triplets, size, seed

    def __getitem__(self, positions: Sequence[int]) -> Tensor:
        count = self.triplets.count
        items = [int(_epoch_order(self.seed, n // count, count)[n % count]) if count else n for n in positions]
        generators = [np.random.default_rng([self.seed, 1, position]) for position in positions]
        crops = self.triplets.crops(items, generators, self.size)
        return torch.stack(list(map(_augment, crops, generators)))


@functools.lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)


def _augment(triplet: Tensor, generator: np.random.Generator) -> Tensor:
    """Time reversal and both flips."""
    axes = [axis for axis, chance in zip((0, 2, 3), generator.random(3), strict=True) if chance < 0.5]
    return triplet.flip(axes) if axes else triplet


@dataclass(frozen=True)
class Positions:
    """One process's share of each consecutive batch of the stream."""

    first: int
    per_process: int
    rank: int = 0
    processes: int = 1

    def __iter__(self) -> Iterator[range]:
        start = self.first + self.rank * self.per_process
        while True:
            yield range(start, start + self.per_process)
            start += self.per_process * self.processes
