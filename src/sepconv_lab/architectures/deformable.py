"""What AdaCoF and EDSC share: the U-Net of 2017, heads for each frame's taps, and sampling strip by strip."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sepconv_lab.architectures.sepconv.original_network import Layer, OriginalNetwork, block, enlarge
from sepconv_lab.architectures.sepconv.released import trunk_renames
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.heads import Enlarge, heads_on_window
from sepconv_lab.nn.layers import Conv, HeadInit, initialise
from sepconv_lab.nn.strips import in_strips

Maps = Mapping[str, Tensor]  # Each head's output, by its name.

_STRIP_PIXELS = 1 << 18


class Deformable(Architecture):
    size_multiple = 32
    pads_early = False

    def __init__(
        self, widths: list[int], heads: Mapping[str, Sequence[int]], head_init: HeadInit, layer: Layer = Conv
    ) -> None:
        """Each head has five widths: its input's, those of three convolutions, and its output's."""
        super().__init__()
        self.trunk = OriginalNetwork(widths, 0, heads=0, layer=layer)
        self.heads = nn.ModuleDict({name: block(*each[:4]) for name, each in heads.items()})
        self.head_outputs = nn.ModuleDict({name: Conv(*each[3:]) for name, each in heads.items()})
        if head_init != "random":
            initialise(self, [], "random")
            for output in self.head_outputs.values():
                output.weight.data.mul_(0.1)  # type: ignore[operator]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def features(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.trunk.features(frame0, frame1)

    def tap_heads(self, features: Tensor, upsample: Enlarge = enlarge, t: Sequence[Tensor] = ()) -> list[Tensor]:
        """Returns the maps that `sample` takes."""
        return [self.run_head(name, features, upsample) for name in self.heads]

    def run_head(self, name: str, features: Tensor, upsample: Enlarge = enlarge) -> Tensor:
        return self.head_outputs[name](upsample(self.heads[name](features)))

    def named(self, maps: Sequence[Tensor]) -> Maps:
        """A plan's maps are in the order of the heads."""
        return dict(zip(self.heads, maps, strict=False))

    def sample(self, maps: Maps, frames: Sequence[Tensor], first_row: int) -> Tensor:
        """The rows of the frame that these maps cover."""
        raise NotImplementedError

    def synthesise(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.sample(self.named(plan), (frame0, frame1), 0)

    def strip_pixels(self, device: torch.device) -> int:
        return _STRIP_PIXELS

    def render_in_strips(self, batch: Batch, rows: int) -> Tensor:
        frame0, frame1, *t = self.network_inputs(batch)
        features = self.features(frame0, frame1)
        frames = [self.padded(frame) for frame in batch.frames]
        height, width = frame0.shape[2:]

        def make_maps(strip: slice) -> list[Tensor]:
            heads = functools.partial(self.tap_heads, t=t)
            return heads_on_window(heads, features, self.trunk.head_shape, (strip, slice(0, width)))

        def sample_rows(maps: Sequence[Tensor], strip: slice) -> Tensor:
            return self.sample(self.named(maps), frames, strip.start)

        made = in_strips(make_maps, height, rows, use=sample_rows)
        return self.cropped(self.with_bias(made, features), batch.frame0)

    def with_bias(self, made: Tensor, features: Tensor) -> Tensor:
        return made


def renames(heads: Mapping[str, str], prefix: str) -> list[tuple[str, str]]:
    found = trunk_renames("trunk", prefix)
    for ours, theirs in heads.items():
        found += [(rf"^head_outputs\.{ours}\.", f"{prefix}{theirs}.7."), (rf"^heads\.{ours}\.", f"{prefix}{theirs}.")]
    return found
