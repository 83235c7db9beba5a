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
from sepconv_lab.motion.alignment import AlignedCrops, Alignment
from sepconv_lab.motion.candidates import Motion
from sepconv_lab.nn.batch import Batch

# Windows in use at a time. With fewer, the network learns their accidents.
_SLOTS = 192
_CROPS_PER_WINDOW = 8
_WINDOW_MARGIN = 96  # Pixels by which a window is larger than its crops.


def _combined(batches: Sequence[Batch], combine: Callable[..., Tensor]) -> Batch:
    """One batch, each of whose tensors is made from that tensor of all of these."""
    motions: list[AlignedCrops] = [batch.motion for batch in batches]
    fields = zip(*(motion.inputs for motion in motions), strict=True)
    inputs = motions[0].inputs._make(map(combine, fields))
    return Batch(
        frame0=combine([batch.frame0 for batch in batches]),
        frame1=combine([batch.frame1 for batch in batches]),
        t=combine([torch.as_tensor(batch.t) for batch in batches]),
        truth=combine([batch.target for batch in batches]),
        motion=AlignedCrops(inputs, combine([motion.warped for motion in motions])),
    )


class _Target(NamedTuple):
    alignment: Alignment
    triplet: tuple[Tensor, ...]
    chances: np.ndarray  # Of each even corner.


class AlignedStream(torch.utils.data.Dataset[Batch]):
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
    def __getitem__(self, positions: Sequence[int]) -> Batch:
        return _combined(list(map(self._crop, positions)), torch.cat)

    def shard_of(self, position: int) -> int:
        """A window's motion is kept by the worker that estimated it, so all its crops must go to that one."""
        return position % _SLOTS

    def rejoin(self, parts: Sequence[Batch], order: Tensor) -> Batch:
        return _combined(parts, lambda tensors: torch.cat(tensors)[order])

    def _crop(self, position: int) -> Batch:
        turn, slot = divmod(position, _SLOTS)
        window = (turn + slot) // _CROPS_PER_WINDOW * _SLOTS + slot  # Slots move on at different turns.
        if slot not in self.slots or self.slots[slot][0] != window:
            self.slots[slot] = window, self._targets(window)
        targets = self.slots[slot][1]
        alignment, triplet, chances = targets[(turn + slot // 2) % len(targets)]
        corner = np.random.default_rng([self.seed, 5, position]).choice(chances.size, p=chances.ravel())
        top, left = (2 * index for index in divmod(int(corner), chances.shape[1]))
        crop = alignment.crop(top, left, self.size, self.size)
        frame0, truth, frame1 = (frame[None, :, top : top + self.size, left : left + self.size] for frame in triplet)
        return Batch(frame0, frame1, alignment.t, truth, motion=AlignedCrops(self.inputs(crop), crop.warp()))

    def _targets(self, window: int) -> list[_Target]:
        generator = np.random.default_rng([self.seed, 4, window])
        item = item_at(self.seed, window, self.triplets.count)
        frames, times = self.triplets.window(item, generator, self.size + _WINDOW_MARGIN)
        frames, is_reversed = flip_at_random(frames, generator)
        times = [1 - time for time in reversed(times)] if is_reversed else times
        motion = self.motion(frames[:1], frames[-1:])
        targets = []
        for time, truth in zip(times[1:-1], frames[1:-1], strict=True):
            alignment = Alignment.at(motion, time)
            targets.append(_Target(alignment, (frames[0], truth, frames[-1]), self._chances(alignment)))
        return targets

    def _chances(self, alignment: Alignment) -> np.ndarray:
        """Most of a frame needs no repair, so crops lean to where few pixels land that both frames show."""
        doubt = (1 - alignment.density[:, :2].amin(1, keepdim=True)).clamp(0, 1).nan_to_num(0).square()
        cells = (self.size + 1) // 2
        crops = F.avg_pool2d(F.avg_pool2d(doubt, (cells, 1), 1), (1, cells), 1)[0, 0]
        rows, columns = ((side - self.size) // 2 + 1 for side in (alignment.height, alignment.width))
        chances = (crops[:rows, :columns].double() + 0.005).square().numpy()
        return chances / chances.sum()
