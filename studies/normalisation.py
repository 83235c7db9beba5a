"""Input normalisation with other statistics, for the controlled experiments in docs/results.md."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sepconv_lab import SepConv
from sepconv_lab.data import synthetic
from sepconv_lab.data.pending import make
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.nn.batch import Batch, ModelOutput


def statistics(frames: Tensor) -> Tensor:
    """[B, 6]: the mean and the deviation of each colour, over both inputs of [B, 2, 3, H, W]."""
    deviation, mean = torch.std_mean(frames, (1, 3, 4), correction=0)
    return torch.cat([mean, deviation + 1e-7], 1)


class WithStatistics:
    """The same crops, with the statistics of the frames that they are cut from as six further channels."""

    def __init__(self, inner: Any) -> None:
        self.inner, self.count = inner, inner.count
        self.of_item = functools.cache(lambda item: statistics(inner.whole(item)[None, ::2]))

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        if self.count:
            crops, found = make(self.inner.crops(items, generators, size)), torch.cat(list(map(self.of_item, items)))
        else:  # A scene has no edge, so its frame is 448x256 pixels around the crop, of which every eighth is drawn.
            scenes = synthetic.draw_scenes(generators, self.inner.max_motion, self.inner.textures)
            wide = dataclasses.replace(scenes, to_texture=scenes.to_texture * [8, 8, 1], velocity=scenes.velocity / 8)
            crops = synthetic.render(scenes, (0.0, 0.5, 1.0), size, size)
            found = statistics(synthetic.render(wide, (0.0, 1.0), 32, 56))
        return torch.cat([crops, found[:, None, :, None, None].expand(-1, 3, -1, size, size)], 2)


def with_statistics(triplets: Any) -> Any:
    """Beneath the wrappers that choose, mix and turn crops."""
    wrapped = {name: with_statistics(each) for name, each in vars(triplets).items() if name in ("inner", "other")}
    return dataclasses.replace(triplets, **wrapped) if wrapped else WithStatistics(triplets)


@dataclasses.dataclass
class StatisticsAsMap:
    crops: CropStream

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        triplets = self.crops[positions].triplets
        batch = Batch.of_triplets(triplets[:, :, :3])
        batch.maps["statistics"] = triplets[:, 0, 3:, :1, :1]
        return batch


class FrameStatistics(SepConv):
    """With `techniques.input_norm`, a training crop is normalised as its whole frame would be."""

    given: Tensor | None = None

    def training_crops(self, triplets: Any, size: int, seed: int) -> StatisticsAsMap:
        return StatisticsAsMap(CropStream(with_statistics(triplets), size, seed))

    def forward_batch(self, batch: Batch) -> ModelOutput:
        self.given = batch.maps.get("statistics")
        try:
            return super().forward_batch(batch)
        finally:
            self.given = None

    def preprocess(self, frame0: Tensor, frame1: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
        if self.given is None or "input_norm" not in self.techniques:
            return super().preprocess(frame0, frame1, margin)
        mean, deviation = self.given.chunk(2, 1)
        return (self.padded(frame0, margin) - mean) / deviation, (self.padded(frame1, margin) - mean) / deviation
