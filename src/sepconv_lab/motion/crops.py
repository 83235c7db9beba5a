"""Training crops for the motion prior. Motion is estimated on a larger window, and the crop is taken afterwards.

A window costs as much as several steps on its crops, so it serves a number of them, spread over nearby batches.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.data.triplets import Triplets, flip_at_random, item_at
from sepconv_lab.motion.alignment import Alignment
from sepconv_lab.motion.candidates import Motion
from sepconv_lab.motion.sampling import weigh

# Windows in use at a time. With fewer, the network learns their accidents.
_SLOTS = 192
_CROPS_PER_WINDOW = 8
_WINDOW_MARGIN = 96  # Pixels by which a window is larger than its crops.


class AlignedCrops(NamedTuple):
    inputs: Any  # A named tuple of tensors.
    warped: Tensor
    truth: Tensor

    def weighted(self, weights: Tensor) -> Tensor:
        return weigh(self.warped, weights)

    @staticmethod
    def join(parts: Sequence["AlignedCrops"]) -> "AlignedCrops":
        inputs, warped, truths = zip(*parts, strict=True)
        joined = inputs[0]._make(map(torch.cat, zip(*inputs, strict=True)))
        return AlignedCrops(joined, torch.cat(warped), torch.cat(truths))

    def reordered(self, order: Tensor) -> "AlignedCrops":
        inputs = self.inputs._make(each[order] for each in self.inputs)
        return AlignedCrops(inputs, self.warped[order], self.truth[order])


class _Target(NamedTuple):
    alignment: Alignment
    truth: Tensor
    chances: np.ndarray  # Of each even corner.


class AlignedStream(torch.utils.data.Dataset[AlignedCrops]):
    """As in `CropStream`, sample n is a function of the seed and n alone."""

    def __init__(
        self,
        triplets: Triplets,
        size: int,
        seed: int,
        motion: Callable[[Tensor, Tensor], Motion],
        inputs: Callable[[Alignment], Any],
    ) -> None:
        self.triplets, self.size, self.seed, self.motion, self.inputs = triplets, size, seed, motion, inputs
        self.slots: dict[int, tuple[int, list[_Target]]] = {}

    @torch.no_grad()
    def __getitem__(self, positions: Sequence[int]) -> AlignedCrops:
        return AlignedCrops.join(list(map(self._crop, positions)))

    def shard_of(self, position: int) -> int:
        """A window's motion is kept by the worker that estimated it, so all its crops must go to that one."""
        return position % _SLOTS

    def rejoin(self, parts: Sequence[AlignedCrops], order: Tensor) -> AlignedCrops:
        return AlignedCrops.join(parts).reordered(order)

    def _crop(self, position: int) -> AlignedCrops:
        turn, slot = divmod(position, _SLOTS)
        window = (turn + slot) // _CROPS_PER_WINDOW * _SLOTS + slot  # Slots move on at different turns.
        if slot not in self.slots or self.slots[slot][0] != window:
            self.slots[slot] = window, self._targets(window)
        targets = self.slots[slot][1]
        alignment, truth, chances = targets[(turn + slot // 2) % len(targets)]
        corner = np.random.default_rng([self.seed, 5, position]).choice(chances.size, p=chances.ravel())
        top, left = (2 * index for index in divmod(int(corner), chances.shape[1]))
        crop = alignment.crop(top, left, self.size, self.size)
        truth = truth[:, top : top + self.size, left : left + self.size]
        return AlignedCrops(self.inputs(crop), crop.warp(), truth[None])

    def _targets(self, window: int) -> list[_Target]:
        generator = np.random.default_rng([self.seed, 4, window])
        item = item_at(self.seed, window, self.triplets.count)
        frames, times = self.triplets.window(item, generator, self.size + _WINDOW_MARGIN)
        frames, is_reversed = flip_at_random(frames, generator)
        times = [1 - time for time in reversed(times)] if is_reversed else times
        motion = self.motion(frames[:1], frames[-1:])
        alignments = [Alignment.at(motion, time) for time in times[1:-1]]
        return [_Target(each, truth, self._chances(each)) for each, truth in zip(alignments, frames[1:-1], strict=True)]

    def _chances(self, alignment: Alignment) -> np.ndarray:
        """Most of a frame needs no repair, so crops lean to where few pixels land that both frames show."""
        doubt = (1 - alignment.density[:, :2].amin(1, keepdim=True)).clamp(0, 1).nan_to_num(0).square()
        cells = (self.size + 1) // 2
        crops = F.avg_pool2d(F.avg_pool2d(doubt, (cells, 1), 1), (1, cells), 1)[0, 0]
        rows, columns = ((side - self.size) // 2 + 1 for side in (alignment.height, alignment.width))
        chances = (crops[:rows, :columns].double() + 0.005).square().numpy()
        return chances / chances.sum()
