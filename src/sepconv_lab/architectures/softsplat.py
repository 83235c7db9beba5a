"""SoftSplat (Niklaus and Liu, CVPR 2020): a grid paints the frame from features that are splatted along the flow."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from sepconv_lab.architectures.grid_net import Adapter, Grid, conv
from sepconv_lab.architectures.sepconv.released import with_net_for_module
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.layers import scaled
from sepconv_lab.ops.correlation import OBSTACLE_TO_ONNX, correlation
from sepconv_lab.ops.splat import soft_splat
from sepconv_lab.ops.warp import resize, warp

_TERMS = "SoftSplat: by Simon Niklaus and Feng Liu, for academic use only"
_LEVELS = ("First", "Second", "Third", "Fourth", "Fifth", "Sixth")
FLOW_RENAMES = [
    *((rf"^flow\.pyramid\.{n}", f"netFlow.netExtractor.net{name}") for n, name in enumerate(_LEVELS)),
    *((rf"^flow\.decoders\.{n}", f"netFlow.net{name}.netMain") for n, name in enumerate(_LEVELS)),
]
_RENAMES = [
    *FLOW_RENAMES,
    *((rf"^encoder\.{n}", f"netSynthesis.netEncode.net{name}") for n, name in enumerate(("One", "Two", "Thr"))),
    *((rf"^entries\.{n}", f"netSynthesis.netWarp.net{name}") for n, name in enumerate(("One", "Two", "Thr"))),
    (r"^metric\.grid", "netSynthesis.netSoftmetric"),
    *((rf"^metric\.{name.lower()}", f"netSynthesis.netSoftmetric.net{name}") for name in ("Input", "Error", "Output")),
    ("^grid", "netSynthesis"),
    ("^output", "netSynthesis.netOutput"),
    (r"( - \dx\d)", r"\1.netMain"),
    (r"\.main", ".netMain"),
    (r"\.shortcut", ".netShortcut"),
]


def _chain(*widths: int, first_stride: int = 1) -> list[nn.Module]:
    convs = [nn.Conv2d(*pair, 3, 1 if n else first_stride, 1) for n, pair in enumerate(pairwise(widths))]
    return [each for layer in convs for each in (layer, nn.LeakyReLU(0.1, inplace=True))]


def rescaled(flow: Tensor, like: Tensor) -> Tensor:
    return resize(flow, like.shape[2:]) * (like.shape[3] / flow.shape[3])


def standardised(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both, one after the other in a batch, and the one mean and deviation that they had."""
    deviation, mean = torch.std_mean(torch.cat([first, last], 1).detach(), (1, 2, 3), correction=0, keepdim=True)
    both = torch.cat([(each - mean) / (deviation + 1e-7) for each in (first, last)])
    return both.contiguous(memory_format=torch.channels_last), mean, deviation


def swapped(both: Tensor) -> Tensor:
    return both.roll(both.shape[0] // 2, 0)


class SlimFlow(nn.Module):
    """A slimmed PWC-Net."""

    def __init__(self, channels: Callable[[int], int]) -> None:
        super().__init__()
        widths, inner = [list(map(channels, each)) for each in ((16, 32, 64, 96, 128, 192), (128, 128, 96, 64, 32))]
        self.pyramid = nn.ModuleList(nn.Sequential(*_chain(a, b, b, first_stride=2)) for a, b in pairwise([3, *widths]))
        inputs = [width + 81 + 2 * (level < 5) for level, width in enumerate(widths)]
        self.decoders = nn.ModuleList(nn.Sequential(*_chain(each, *inner, 2)[:-1]) for each in inputs)

    def forward(self, both: Tensor) -> Tensor:
        """From each frame to the other."""
        levels, flow = [both], None
        for layers in self.pyramid:
            levels.append(layers(levels[-1]))
        for own, decoder in zip(levels[:0:-1], reversed(self.decoders), strict=True):
            coarser: list[Tensor] = [] if flow is None else [rescaled(flow, own)]
            other = warp(swapped(own), coarser[0]) if coarser else swapped(own)
            stack = torch.cat([own, correlation(own, other), *coarser], 1)
            flow = decoder(stack.contiguous(memory_format=torch.channels_last))
        assert flow is not None
        return rescaled(flow, both)


class Metric(nn.Module):
    """How much each pixel should give way where several land."""

    def __init__(self, channels: Callable[[int], int]) -> None:
        super().__init__()
        widths = list(map(channels, (16, 32, 64, 96)))
        self.input, self.error = conv(3, widths[0] - widths[0] // 4), conv(1, widths[0] // 4)
        self.grid, self.output = Grid(widths, 2), Adapter(widths[0], widths[0], 1)

    def forward(self, features: Tensor, flows: Tensor) -> Tensor:
        error = (features - warp(swapped(features), flows)).abs().mean(1, keepdim=True)
        return self.output(self.grid([torch.cat([self.input(features[:, :3]), self.error(error)], 1)]))


class SoftSplat(Architecture):
    name = "softsplat"
    takes_time = builds_on_meta = normalises_inputs = True
    obstacle_to_onnx = OBSTACLE_TO_ONNX
    size_multiple = 2
    releases: ClassVar = {
        "softsplat": Release("SoftSplat", _TERMS, "http://content.sniklaus.com/softsplat/network-l1.pytorch"),
        "softsplat_lf": Release(
            "SoftSplat, for looks", _TERMS, "http://content.sniklaus.com/softsplat/network-lf.pytorch"
        ),
    }

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        widths = list(map(channels := scaled(width), (32, 64, 96)))
        self.flow, self.metric = SlimFlow(channels), Metric(channels)
        self.encoder = nn.ModuleList(
            nn.Sequential(conv(a, b, 2 if n else 1), nn.PReLU(b), conv(b, b), nn.PReLU(b))
            for n, (a, b) in enumerate(pairwise([3, *widths]))
        )
        self.entries = nn.ModuleList(Adapter(2 * (each + (1 if n else 4)), each, each) for n, each in enumerate(widths))
        self.grid, self.output = Grid(widths, 6), Adapter(widths[0], widths[0], 3)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Tensor:
        both, mean, deviation = standardised(frame0.flip(1), frame1.flip(1))  # It works in BGR.
        flows, levels = self.flow(both), [both]
        for layers in self.encoder:
            levels.append(layers(levels[-1]))
        levels = [torch.cat(levels[:2], 1), *levels[2:]]
        times = torch.cat([t[0], 1 - t[0]])
        flows, metric, entering = times * flows, 2 * times * self.metric(levels[0], flows), []
        for entry in self.entries:
            features = levels.pop(0)
            flows, metric = rescaled(flows, features), resize(metric, features.shape[2:])
            moved = soft_splat(torch.cat([features, metric], 1), flows, (-metric).clamp(-20, 20))
            entering.append(entry(torch.cat(moved.chunk(2), 1).contiguous(memory_format=torch.channels_last)))
        return (self.output(self.grid(entering)) * deviation + mean).flip(1)

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        state = with_net_for_module(state)
        is_ours = any(key.startswith(("netFlow.", "netSynthesis.")) for key in state)
        return take_weights("SoftSplat", ModelConfig(cls), state, _RENAMES) if is_ours else None
