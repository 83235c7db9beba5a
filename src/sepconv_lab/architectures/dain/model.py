"""The whole, and its smaller networks."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.architectures import pwc_net
from sepconv_lab.architectures.dain.depth import depth_network
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.layers import HeadInit, scaled
from sepconv_lab.nn.strips import in_strips
from sepconv_lab.nn.upsampling import upsample
from sepconv_lab.ops.correlation import OBSTACLE_TO_ONNX, correlation
from sepconv_lab.ops.deformable import deform
from sepconv_lab.ops.projection import project_flow
from sepconv_lab.ops.warp import pixel_grid, resize, warp
from sepconv_lab.utils.memory import release_freed_memory

_RECTIFY_REACH, _CONTEXT_REACH = 10, 9
_STRIP_PIXELS = 1 << 17  # Each has 437 channels, several times over.
_FILTER_LAYERS = (0, 2, 5, 8, 11, 14, 17, 20, 23, 26, 29, 32)
_RENAMES = [
    *pwc_net.renames("flow", "flownets"),
    *(
        (rf"^filters\.layers\.{ours}\.", f"initScaleNets_filter.{theirs}.")
        for ours, theirs in enumerate(_FILTER_LAYERS)
    ),
    *((rf"^filters\.heads\.{n}", f"initScaleNets_filter{n + 1}") for n in (0, 1)),
    *((rf"^context\.{n}", f"ctxNet.block{n + 1}") for n in range(3)),
    *((rf"^rectify\.{n}", f"rectifyNet.block{n + 1}") for n in range(5)),
    ("^depth", "depthNet"),
]


class Plan(NamedTuple):
    flows: Sequence[Tensor]
    kernels: Sequence[Tensor]
    t: Tensor
    correction: Tensor | None = None


def adapt(image: Tensor, flow: Tensor, kernel: Tensor, first_row: int = 0) -> Tensor:
    """4x4 taps around where the flow leads, weighted by the kernel and by which side they are on.

    Where it leads outside, or half a frame away, the pixel stays as it is.
    """
    sizes = flow.new_tensor([image.shape[3], image.shape[2]], dtype=torch.float32)[:, None, None]
    grid = pixel_grid(flow, first_row)
    target = grid + flow
    is_valid = ((target >= 0) & (target <= sizes - 1) & (flow.abs() < sizes / 2)).all(1, keepdim=True)
    whole = target.detach().floor()
    across, down = (torch.stack([1 - each, 1 - each, each, each], 1) for each in (target - whole).unbind(1))
    weights = kernel * (down[:, :, None] * across[:, None]).flatten(1, 2)
    columns, rows = (each.expand_as(weights) for each in (whole - grid).split(1, 1))
    moved = deform(image, weights, rows, columns, "bilinear", 1, first_row - 1, -1)
    return torch.where(is_valid, moved, image[:, :, first_row : first_row + flow.shape[2]])


class Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation, bias=False)
        self.conv2 = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv2(self.conv1(x).relu_()).add_(x).relu_()


class Filters(nn.Module):
    def __init__(self, channels: Callable[[int], int]) -> None:
        super().__init__()
        widths = [6, *map(channels, (16, 32, 64, 128, 256, 512, 512, 256, 128, 64, 32, 16))]
        self.layers = nn.ModuleList(nn.Conv2d(*pair, 3, padding=1) for pair in pairwise(widths))
        self.heads = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(widths[-1], widths[-1], 3, padding=1), nn.ReLU(), nn.Conv2d(widths[-1], 16, 3, padding=1)
            )
            for _ in range(2)
        )

    def forward(self, frames: Tensor) -> list[Tensor]:
        x, skips = self.layers[0](frames).relu(), []
        for layer in self.layers[1:6]:
            skips.append(layer(x).relu())
            x = F.max_pool2d(skips[-1], 2)
        x = self.layers[6](x).relu()
        for layer in self.layers[7:]:
            x = layer(upsample(x) + skips.pop()).relu()
        return [head(x) for head in self.heads]


def _on_rows(block: nn.Module, features: Tensor, rows: slice) -> list[Tensor]:
    return [block(features[:, :, rows])]


def _start(level: int, first: Tensor, second: Tensor, above: list[Tensor]) -> list[Tensor]:
    other = warp(second, above[0] * (20 / 2**level), "zeros", 0.9999) if above else second
    cost = F.leaky_relu(correlation(first, other), 0.1)
    return [cost, first, *above] if above else [cost]


class Dain(Architecture):
    takes_time = builds_on_meta = True
    obstacle_to_onnx = OBSTACLE_TO_ONNX
    releases: ClassVar = {
        "dain": Release(
            "DAIN",
            "DAIN: by Wenbo Bao and co-authors, under the MIT licence; its flow came from a non-commercial PWC-Net",
            directions="find the authors' best.pth through github.com/baowenbo/DAIN, and save it as {file}",
        )
    }

    def __init__(self, width: int = 32, head_init: HeadInit = "centre") -> None:
        super().__init__()
        channels = scaled(width)
        inputs = {n: lambda own, n=n: 81 + (own + 4) * (n < 6) for n in range(2, 7)}
        self.flow, self.depth = pwc_net.PwcNet(channels, inputs, first_stride=2), depth_network(channels)
        self.filters, inner, wide = Filters(channels), channels(64), channels(128)
        first = nn.Sequential(nn.Conv2d(3, inner, 7, padding=3, bias=False), nn.ReLU(inplace=True))
        self.context = nn.ModuleList([first, Residual(inner, 4), Residual(inner, 8)])
        first = nn.Sequential(nn.Conv2d(45 + 2 * (4 + 3 * inner), wide, 7, padding=3), nn.ReLU(inplace=True))
        last = nn.Sequential(nn.Conv2d(wide, 3, 3, padding=1))
        self.rectify = nn.Sequential(first, *(Residual(wide) for _ in range(3)), last)
        if head_init != "random":
            self.flow.start_still()
            for layer in (last[0], *(head[2] for head in self.filters.heads)):  # type: ignore[index]
                for weight in layer.parameters():  # type: ignore[union-attr]
                    weight.data.mul_(0.01)
            for head in self.filters.heads:
                head[2].bias.data[[5, 6, 9, 10]] = 1  # type: ignore[index,union-attr]  # Those four make it bilinear.
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        rows, columns = (-size % 64 if self.training else -size % 128 or 64 for size in (height, width))
        return columns // 2, columns - columns // 2, rows // 2, rows - rows // 2

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Plan:
        frames = [each.contiguous(memory_format=torch.channels_last) for each in (frame0, frame1)]
        depths = [self.depth(frame) for frame in frames]
        plan = Plan(self._projected_flows(frames, depths, t[0]), self.filters(torch.cat(frames, 1)), t[0])
        if not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            release_freed_memory()
        # Kept in pieces, since joining them would take as much memory again.
        contexts = [[*self._described(frame), depth.detach()] for frame, depth in zip(frames, depths, strict=True)]

        def correction(rows: slice) -> list[Tensor]:
            flows, kernels = ([each[:, :, rows] for each in pair] for pair in (plan.flows, plan.kernels))
            ways = list(zip(flows, kernels, strict=True))
            first, last = (adapt(frame, *way, rows.start) for frame, way in zip(frames, ways, strict=True))
            described = [
                adapt(piece, flow.detach(), kernel.detach(), rows.start)
                for context, (flow, kernel) in zip(contexts, ways, strict=True)
                for piece in context
            ]
            stack = torch.cat([torch.lerp(first, last, plan.t.to(first)), first, last, *flows, *kernels, *described], 1)
            return [self.rectify(stack.contiguous(memory_format=torch.channels_last))]

        step = self.strip_height(frame0, _STRIP_PIXELS, 4 * _RECTIFY_REACH) or frame0.shape[2]
        return plan._replace(correction=in_strips(correction, frame0.shape[2], step, _RECTIFY_REACH))

    def _projected_flows(self, frames: list[Tensor], depths: list[Tensor], t: Tensor) -> list[Tensor]:
        first, last = map(self.flow.features, frames)
        flows = 20 * t * self.flow(first, last, _start), 20 * (1 - t) * self.flow(last, first, _start)
        return [
            project_flow(resize(flow, depth.shape[2:]), 1e-6 + (-depth).exp(), fill_holes=not self.training)
            for flow, depth in zip(flows, depths, strict=True)
        ]

    def _described(self, frame: Tensor) -> list[Tensor]:
        found = [frame]
        step = self.strip_height(frame, 2 * _STRIP_PIXELS, 4 * _CONTEXT_REACH) or frame.shape[2]
        for block in self.context:
            found.append(in_strips(partial(_on_rows, block, found[-1]), frame.shape[2], step, _CONTEXT_REACH))
        return found

    def synthesise(self, plan: Plan, frame0: Tensor, frame1: Tensor) -> Tensor:
        first, last = map(adapt, (frame0, frame1), plan.flows, plan.kernels)
        return torch.lerp(first, last, plan.t.to(first))

    def render_frame(self, plan: Plan, frames: Sequence[Tensor]) -> Tensor:
        """The correction is for the colours alone."""
        assert plan.correction is not None
        correction = F.pad(self.cropped(plan.correction, frames[0]), (0, 0, 0, 0, 0, frames[0].shape[1] - 3))
        return self.carry(plan, *frames) + correction

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        is_ours = any(key.startswith(("flownets.", "rectifyNet.", "depthNet.", "initScaleNets_")) for key in state)
        return take_weights("DAIN", ModelConfig(cls), state, _RENAMES) if is_ours else None
