"""RIFE 4.6, 4.25 and 4.26 (after Huang et al., ECCV 2022): flows from the new frame, refined from coarse to fine."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.fast_cpu import suits_winograd, winograd
from sepconv_lab.nn.layers import Conv, HeadInit, scaled
from sepconv_lab.ops.warp import pixel_grid, resize, sample, warp
from sepconv_lab.utils.errors import InputError

_SLOPE = 0.2
_TERMS = "RIFE: by Zhewei Huang and co-authors, under the MIT licence"
_MIRROR = "https://github.com/HolyWu/vs-rife/releases/download/model/flownet_v{}.pkl"
_RENAMES = [
    (r"^stages\.(\d)", r"block\1"),
    (r"\.shrink\.0", ".conv0.0.0"),
    (r"\.shrink\.2", ".conv0.1.0"),
    (r"\.units", ".convblock"),
    (r"\.output", ".lastconv.0"),
    *((rf"^encoder\.{2 * n}", f"encode.cnn{n}") for n in range(4)),
]


def _activated(*layers: nn.Module) -> list[nn.Module]:
    return [each for layer in layers for each in (layer, nn.LeakyReLU(_SLOPE, inplace=True))]


class Unit(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv, self.beta = Conv(width, width), nn.Parameter(torch.ones(1, width, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return F.leaky_relu_(torch.addcmul(x, self.conv(x), self.beta), _SLOPE)


class Doubling(nn.ConvTranspose2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 4, 2, 1)

    def forward(self, features: Tensor) -> Tensor:  # type: ignore[override]
        if torch.is_grad_enabled() or not suits_winograd(features, self.weight.transpose(0, 1)):
            return super().forward(features)
        # Each of the four pixels that come from one is a 3x3 convolution, which on a CPU is much quicker.
        padded = F.pad(self.weight.flip(2, 3), [1] * 4).transpose(0, 1)
        weight = torch.stack([padded[:, :, 1 - y :: 2, 1 - x :: 2] for y in (0, 1) for x in (0, 1)], 1).flatten(0, 1)
        return F.pixel_shuffle(winograd(features, weight, self.bias.repeat_interleave(4)), 2)  # type: ignore[union-attr]


class Stage(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.shrink = nn.Sequential(*_activated(Conv(inputs, width // 2, 2), Conv(width // 2, width, 2)))
        self.units = nn.Sequential(*(Unit(width) for _ in range(8)))
        self.output = Doubling(width, 4 * outputs)

    def forward(self, stack: Tensor) -> Tensor:
        features = self.units(self.shrink(stack.contiguous(memory_format=torch.channels_last)))
        return F.pixel_shuffle(self.output(features), 2)


class Rife(Architecture):
    takes_time = builds_on_meta = True
    padding_mode = "constant"
    releases: ClassVar = {
        f"rife_{version.replace('.', '_')}": Release(f"RIFE {version}", _TERMS, _MIRROR.format(version))
        for version in ("4.25", "4.26", "4.6")
    } | {"rife": Release("RIFE", _TERMS, _MIRROR.format("4.25"))}  # The authors' recommendation.

    def __init__(
        self,
        width: int = 32,
        head_init: HeadInit = "centre",
        version: str = "4.25",
        scale: float = 1,  # The authors advise 0.5 for 4K.
    ) -> None:
        super().__init__()
        if scale not in (0.25, 0.5, 1, 2, 4) or str(version) not in ("4.25", "4.6"):
            raise InputError("RIFE's version is 4.25 or 4.6, and its scale 0.25, 0.5, 1, 2 or 4")
        self.is_newer, channels = version == "4.25", scaled(width)
        widths = (192, 128, 96, 64, 32)[: 4 + self.is_newer]
        self.scale = scale
        first, later, outputs = (15, 28, 13) if self.is_newer else (7, 12, 6)
        self.stages = nn.ModuleList(
            Stage(later if n else first, channels(each), outputs) for n, each in enumerate(widths)
        )
        if self.is_newer:
            inner = channels(16)
            layers = _activated(Conv(3, inner, 2), Conv(inner, inner), Conv(inner, inner))
            self.encoder = nn.Sequential(*layers, Doubling(inner, 4))
        for stage in self.stages if head_init != "random" else ():
            for weight in stage.output.parameters():  # type: ignore[union-attr]
                weight.data.mul_(0.01)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def factors(self) -> list[float]:
        """By which each stage shrinks the frames."""
        return [2**level / self.scale for level in reversed(range(len(self.stages)))]

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        multiple = round(4 * self.factors[0] if self.training else max(128, 128 / self.scale))
        return 0, -width % multiple, 0, -height % multiple

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> tuple[Tensor, Tensor]:
        """Both flows, and the first frame's share."""
        both, size = torch.cat([frame0, frame1]), frame0.shape[2:]
        if self.is_newer:
            both = torch.cat([both, self.encoder(both.contiguous(memory_format=torch.channels_last))], 1)
        grid, flows, carried = pixel_grid(frame0), None, frame0
        for stage, factor in zip(self.stages, self.factors, strict=True):
            small = tuple(4 * side // round(4 * factor) for side in size)  # Whole numbers, which ONNX can follow.
            if flows is None:
                warped, rest = resize(both, small), list[Tensor]()
            else:
                read = _centres(flows, factor)
                warped = resize(sample(both, _centres(grid, factor) + torch.cat(read.chunk(2, 1)), "border"), small)
                rest = [resize(_centres(carried, factor), small), resize(read, small) / factor]
            first, last = warped.chunk(2)
            stack = [first[:, :3], last[:, :3], first[:, 3:], last[:, 3:], t[0].expand(-1, 1, *small), *rest]
            made = stage(torch.cat(stack, 1))
            is_last = stage is self.stages[-1]
            step, news = (
                resize(each, size)
                for each in (made[:, :4] * factor, made[:, 4 : 5 if is_last or not self.is_newer else 13])
            )
            carried = news if flows is None or self.is_newer else carried + news  # The mask, and then features.
            flows = step.to(grid.dtype) if flows is None else flows + step
        assert flows is not None
        return flows, carried.sigmoid()

    def synthesise(self, plan: tuple[Tensor, Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        flows, share = plan
        first, last = warp(torch.cat([frame0, frame1]), torch.cat(flows.chunk(2, 1)), "border").chunk(2)
        return torch.lerp(last, first, share.to(last.dtype))

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        if not any(key.startswith("block0.conv0.") for key in state):
            return None
        parts = {key.partition(".")[0] for key in state}
        if not any(key.endswith(".beta") for key in state) or ("encode" in parts and "block4" not in parts):
            raise InputError("it looks like RIFE, but not 4.6, 4.25 or 4.26: score others with method=external")
        version = "4.25" if "block4" in parts else "4.6"
        return take_weights(f"RIFE {version}", ModelConfig(cls, {"version": version}), state, _RENAMES)


def _centres(maps: Tensor, factor: float) -> Tensor:
    """The 2x2 pixels in the middle of each cell. Shrinking by `factor` reads no others, so no others are warped."""
    if (cell := round(factor)) <= 2:
        return maps
    middle = slice(cell // 2 - 1, cell // 2 + 1)
    return maps.unflatten(3, (-1, cell)).unflatten(2, (-1, cell))[:, :, :, middle, :, middle].flatten(4).flatten(2, 3)
