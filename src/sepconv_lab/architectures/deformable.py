"""What AdaCoF and EDSC share: the U-Net of 2017, heads for each frame's taps, and sampling strip by strip."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sepconv_lab.architectures.sepconv.original_network import Layer, OriginalNetwork, block, head_window
from sepconv_lab.architectures.sepconv.released import trunk_renames
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.layers import Conv, HeadInit, initialise, upsample
from sepconv_lab.nn.strips import frame_in_strips


class Maps:
    """A plan whose maps are made for the rows that are asked for, since a large frame's would take gigabytes."""

    def __init__(self, model: "Deformable", inputs: Mapping[str, Tensor]) -> None:
        self.model, self.inputs = model, inputs
        self.whole: dict[str, Tensor] = {}  # In training, where the losses share them.

    def get(self, name: str, rows: slice | None = None) -> Tensor:
        head, output, features = self.model.heads[name], self.model.head_outputs[name], self.inputs[name]
        if rows is not None and not torch.compiler.is_exporting() and rows.stop - rows.start < 2 * features.shape[2]:
            return head_window(head, output, features, (rows, slice(0, 2 * features.shape[3])))
        if name not in self.whole:
            self.whole[name] = output(upsample(head(features), align_corners=True))
        return self.whole[name]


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
        if head_init == "centre":
            initialise(self, [], "random")
            for output in self.head_outputs.values():
                output.weight.data.mul_(0.1)  # type: ignore[operator]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def sample(self, maps: Maps, frames: Sequence[Tensor], rows: slice) -> Tensor:
        raise NotImplementedError

    def synthesise(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        return frame_in_strips(lambda rows: self.sample(plan, (frame0, frame1), rows), frame0, 0)


def renames(heads: Mapping[str, str], prefix: str) -> list[tuple[str, str]]:
    found = trunk_renames("trunk", prefix)
    for ours, theirs in heads.items():
        found += [(rf"^head_outputs\.{ours}\.", f"{prefix}{theirs}.7."), (rf"^heads\.{ours}\.", f"{prefix}{theirs}.")]
    return found
