"""Ways of choosing and turning crops. Each wraps any training set, and draws only from a crop's own generator."""

import contextlib
import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.data.pending import Pixels, later, make
from sepconv_lab.data.triplets import Triplets, Window
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.user_code import explained


@dataclass(frozen=True)
class _Wrapper:
    inner: Triplets

    @property
    def count(self) -> int | None:
        return self.inner.count

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        return self.inner.window(item, generator, size)


@dataclass(frozen=True)
class Hardest(_Wrapper):
    """Of several crops, the one on which blending does worst. Flat and still ones teach nothing about motion."""

    candidates: int

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Pixels:
        rivals = []
        for _ in range(self.candidates - 1):
            rivals += [int(generator.integers(self.count or 1)) for generator in generators]
        crops = self.inner.crops([*items, *rivals], [*generators] * self.candidates, size)
        return later(_hardest, crops, self.candidates)


def _hardest(crops: Tensor, candidates: int) -> Tensor:
    first, truth, last = crops[:, :, :3].unbind(1)
    errors = (first + last).sub_(truth, alpha=2).abs_().flatten(1).sum(1)
    chosen = errors.view(candidates, -1).argmax(0)
    return crops[chosen * len(chosen) + torch.arange(len(chosen), device=crops.device)]


@dataclass(frozen=True)
class Turned(_Wrapper):
    """Half of the crops are transposed, which with the flips gives every quarter turn."""

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Pixels:
        crops = self.inner.crops(items, generators, size)
        return later(_turned, crops, list(map(_is_turned, generators)))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        frames, times = self.inner.window(item, generator, size)
        return Window(frames.mT if _is_turned(generator) else frames, times)


def _is_turned(generator: np.random.Generator) -> bool:
    return bool(generator.random() < 0.5)


def _turned(crops: Tensor, turns: list[bool]) -> Tensor:
    return torch.stack([crop.mT if is_turned else crop for crop, is_turned in zip(crops, turns, strict=True)])


@dataclass(frozen=True)
class Augmented(_Wrapper):
    """By a user's function of one crop's [frame, 3, H, W] colours."""

    augment: Callable[[Tensor], Tensor]

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = make(self.inner.crops(items, generators, size))  # On the CPU, whose generators it is seeded through.
        return torch.stack(list(map(self._changed, crops, generators)))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        frames, times = self.inner.window(item, generator, size)
        return Window(self._changed(frames, generator), times)

    def _changed(self, frames: Tensor, generator: np.random.Generator) -> Tensor:
        colours = frames[:, :3].clone()
        with _seeded(int(generator.integers(2**32))), explained("augmentation"):
            found = self.augment(colours)
            if not isinstance(found, Tensor) or found.shape != colours.shape or not found.is_floating_point():
                kind = f"{found.dtype} of {list(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
                raise InputError(f"it must return floats of {list(colours.shape)}, as it was given, not {kind}")
        return torch.cat([found.float(), frames[:, 3:]], 1)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Whichever global generator a user's code draws from, a resumed run and any worker draw the same."""
    numpys, pythons = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed)
            random.seed(seed)
            yield
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)


@dataclass(frozen=True)
class Mixed(_Wrapper):
    """A share of the crops comes from a set with no end."""

    other: Triplets
    share: float

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Pixels:
        from_other = [generator.random() < self.share for generator in generators]
        order: list[int] = []
        parts = []
        for wanted, source in ((False, self.inner), (True, self.other)):
            places = [place for place, is_other in enumerate(from_other) if is_other == wanted]
            if places:
                parts.append(source.crops([items[n] for n in places], [generators[n] for n in places], size))
                order += places
        return later(_in_order, order, *parts)

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        return (self.other if generator.random() < self.share else self.inner).window(item, generator, size)


def _in_order(places: list[int], *parts: Tensor) -> Tensor:
    crops = dict(zip(places, itertools.chain(*parts), strict=True))
    return torch.stack([crops[place] for place in range(len(places))])
