"""BMBC (Park et al., ECCV 2020): six warped candidates from three estimates of the motion, blended by local filters."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.architectures import pwc_net
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.backbones.resnet import Context
from sepconv_lab.nn.layers import HeadInit, scaled
from sepconv_lab.nn.strips import in_strips
from sepconv_lab.ops.correlation import bilateral_correlation
from sepconv_lab.ops.warp import resize, warp
from sepconv_lab.utils.errors import InputError

_RADII = {6: 6, 5: 4, 4: 4, 3: 2, 2: 2}
_LEAST_INSIDE = 0.999
_STRIP_PIXELS = 1 << 18
_FILTER_REACH = 28  # The 3x3 convolutions in a row.
_RENAMES = [
    *pwc_net.renames("motion", "BMNet_weights"),
    (r"^context", "context_layer"),
    (r"^filters\.first", "DFNet_weights.SFE_First"),
    (r"^filters\.second", "DFNet_weights.SFE_Second"),
    (r"^filters\.blocks\.(\d)\.layers\.(\d)", r"DFNet_weights.GRL.\1.Layer.\2.dense_layer.0"),
    (r"^filters\.blocks\.(\d)\.fusion", r"DFNet_weights.GRL.\1.local_feature_fusion"),
    (r"^filters\.fusion", "DFNet_weights.Global_feature_fusion"),
    (r"^filters\.output", "DFNet_weights.Conv_Output"),
]


class DenseBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(width + n * width // 2, width // 2, 3, padding=1) for n in range(6))
        self.fusion = nn.Conv2d(4 * width, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        grown = x
        for layer in self.layers:
            grown = torch.cat([grown, layer(grown).relu()], 1)
        return x + self.fusion(grown)


class Filters(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(inputs, width, 3, padding=1), nn.Conv2d(width, width, 3, padding=1)
        self.blocks = nn.ModuleList(DenseBlock(width) for _ in range(4))
        self.fusion = nn.Sequential(nn.Conv2d(4 * width, width, 1), nn.Conv2d(width, width, 3, padding=1))
        self.output = nn.Conv2d(width, 6 * 25, 3, padding=1)

    def forward(self, stack: Tensor) -> Tensor:
        shallow = self.first(stack.contiguous(memory_format=torch.channels_last))
        found = [self.second(shallow)]
        for block in self.blocks:
            found.append(block(found[-1]))
        return self.output(self.fusion(torch.cat(found[1:], 1)) + shallow).contiguous().softmax(1)


class Bmbc(Architecture):
    takes_time = builds_on_meta = True
    normalises_kernels = True  # By a softmax.
    released_folder = ("BMNet_weights.pth", "DFNet_weights.pth", "context_layer.pth")
    releases: ClassVar = {
        "bmbc": Release(
            "BMBC",
            "BMBC: by Junheum Park and co-authors, under the MIT licence",
            directions="unzip https://drive.google.com/file/d/1YIxJguzgFp0t7iLHw1bKLrv7JQrc4lMG into {folder}",
        )
    }

    def __init__(self, width: int = 32, head_init: HeadInit = "centre", context_weights: Path | None = None) -> None:
        super().__init__()
        channels = scaled(width)
        inputs = {n: lambda own, n=n: (2 * _RADII[n] + 1) ** 2 + (2 * own + 4) * (n < 6) for n in _RADII}
        self.motion, self.context = pwc_net.PwcNet(channels, inputs, first_stride=1), Context(channels(64))
        self.filters = Filters(6 + 6 * (3 + self.context.out_channels), channels(32))
        if head_init != "random":
            self.motion.start_still()
            self.filters.output.bias.data[12::25] = 4  # type: ignore[union-attr]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def load_pretrained_parts(self) -> None:
        self.context.load(self.settings["context_weights"])

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> tuple[list[Tensor], Tensor]:
        """Six flows, into the two frames in turn, and 5x5 filters for what each finds."""
        size, larger = frame0.shape[2:], tuple(side + -side % 32 for side in frame0.shape[2:])
        pyramids = [self.motion.features(resize(each, larger)) for each in (frame0, frame1)]
        units = 20 * frame0.new_tensor([size[1] / larger[1], size[0] / larger[0]])[:, None, None]
        flows = []
        for when in (torch.zeros_like(t[0]), torch.ones_like(t[0]), t[0]):
            motion = units * resize(resize(self._motion(pyramids, when), larger), size)
            flows += [-2 * t[0] * motion, 2 * (1 - t[0]) * motion]
        del pyramids
        described = [torch.cat([each, self.context(each).relu()], 1) for each in (frame0, frame1)]

        def filters(rows: slice) -> list[Tensor]:
            candidates = _candidates(described, [each[:, :, rows] for each in flows], rows.start)
            return [self.filters(torch.cat([frame0[:, :, rows], *candidates, frame1[:, :, rows]], 1))]

        step = self.strip_height(frame0, _STRIP_PIXELS, 4 * _FILTER_REACH) or size[0]
        return flows, in_strips(filters, size[0], step, _FILTER_REACH)

    def _motion(self, pyramids: list[dict[int, Tensor]], t: Tensor) -> Tensor:
        """Half of it, as it is seen from time t."""

        def start(level: int, first: Tensor, second: Tensor, above: list[Tensor]) -> list[Tensor]:
            motion = above[0] * (40 / 2**level) if above else torch.zeros_like(first[:, :2])
            cost = F.leaky_relu(bilateral_correlation(first, second, motion, t, _RADII[level]), 0.1)
            return (
                [cost, *_candidates([first, second], [-2 * t * motion, 2 * (1 - t) * motion]), *above]
                if above
                else [cost]
            )

        return self.motion(*pyramids, start)

    def synthesise(self, plan: tuple[list[Tensor], Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        (flows, filters), (height, width) = plan, frame0.shape[2:]
        padded, weights = [F.pad(each, [2] * 4) for each in _candidates([frame0, frame1], flows)], filters.split(1, 1)
        out = torch.zeros_like(padded[0][:, :, :height, :width])
        for weight, (candidate, y, x) in zip(weights, product(padded, range(5), range(5)), strict=True):
            out = torch.addcmul(out, weight, candidate[:, :, y : y + height, x : x + width])
        return out

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        is_one_part = "SFE_First.weight" in state or getattr(state.get("conv6_0.0.weight"), "shape", (0, 0))[1] == 169
        if is_one_part or (list(state) == ["weight"] and state["weight"].shape == (64, 3, 7, 7)):
            raise InputError(f"it looks like a part of BMBC: name the folder with {', '.join(cls.released_folder)}")
        is_ours = any(key.startswith("BMNet_weights.") for key in state)
        return take_weights("BMBC", ModelConfig(cls), state, _RENAMES) if is_ours else None


def _candidates(pair: list[Tensor], flows: list[Tensor], first_row: int = 0) -> list[Tensor]:
    return [warp(pair[n % 2], flow, "zeros", _LEAST_INSIDE, first_row) for n, flow in enumerate(flows)]
