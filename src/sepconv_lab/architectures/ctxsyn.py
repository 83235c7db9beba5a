"""A reconstruction of CtxSyn (Niklaus and Liu, CVPR 2018), which has no released code or weights.

Both frames are warped forward with a description of each pixel, and a grid paints the frame from those.
"""

from pathlib import Path
from typing import ClassVar, Literal

import torch
from torch import Tensor

from sepconv_lab.architectures.grid_net import Adapter, Grid
from sepconv_lab.architectures.softsplat import SlimFlow, standardised, swapped
from sepconv_lab.checkpoints.model_files import model_file, read_model
from sepconv_lab.motion.estimators import patches
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.backbones.resnet import Context
from sepconv_lab.nn.layers import HeadInit, scaled
from sepconv_lab.ops.correlation import OBSTACLE_TO_ONNX
from sepconv_lab.ops.splat import soft_splat
from sepconv_lab.ops.warp import warp
from sepconv_lab.utils.errors import InputError

_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class CtxSyn(Architecture):
    """The paper's flow is pretrained and frozen. `flow_weights`, a SoftSplat file, or the `patches` estimator stand
    in for it. With neither, the flow network is trained with the rest."""

    name = "ctxsyn"
    takes_time = builds_on_meta = normalises_inputs = True
    obstacle_to_onnx = OBSTACLE_TO_ONNX
    size_multiple = 2
    releases: ClassVar = {
        "ctxsyn": Release(
            "CtxSyn", "", directions="none were released: train our reconstruction with architecture=ctxsyn"
        )
    }

    def __init__(
        self,
        width: int = 32,
        head_init: HeadInit = "centre",
        flow: Literal["auto", "network", "patches"] = "auto",  # A narrow flow network has no weights to start from.
        flow_weights: Path | None = None,
        context_weights: Path | None = None,
    ) -> None:
        super().__init__()
        widths = list(map(channels := scaled(width), (32, 64, 96)))
        has_network = flow == "network" or (flow == "auto" and (width >= 32 or flow_weights is not None))
        self.flow = SlimFlow(scaled(32) if flow_weights else channels) if has_network else None
        self.obstacle_to_export = None if has_network else "its flow is a search in compiled code"
        self.context = Context(channels(64))
        self.entry = Adapter(2 * (3 + self.context.out_channels), widths[0], widths[0])
        self.grid, self.output = Grid(widths, 6), Adapter(widths[0], widths[0], 3)
        if head_init != "random":
            self._start_as_a_blend()
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @torch.no_grad()
    def _start_as_a_blend(self) -> None:
        """Of the two warped frames, along the shortcuts."""
        for layers in (self.entry.main, self.output.main, *self.grid.values()):
            layers[-1].weight.mul_(0.1)  # type: ignore[index,operator,union-attr]
        colours = torch.eye(3, self.entry.shortcut.in_channels // 2).repeat(1, 2) / 2
        self.entry.shortcut.weight[:3, :, 0, 0] = colours
        self.output.shortcut.weight[:, :, 0, 0] = torch.eye(3, self.output.shortcut.in_channels)

    def load_pretrained_parts(self) -> None:
        self.context.load(self.settings["context_weights"])
        if (path := self.settings["flow_weights"]) and self.flow:
            weights = {
                key.removeprefix("flow."): each
                for key, each in read_model(model_file(path))[1].items()
                if key.startswith("flow.")
            }
            if {key: each.shape for key, each in weights.items()} != {
                key: each.shape for key, each in self.flow.state_dict().items()
            }:
                raise InputError(f"architecture.flow_weights={path} is not a full-size SoftSplat")
            self.flow.requires_grad_(False).load_state_dict(weights)

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Tensor:
        raw = torch.cat([frame0, frame1])
        both, mean, deviation = standardised(frame0.flip(1), frame1.flip(1))  # In BGR, like SoftSplat's flow.
        flows = self.flow(both) if self.flow else patches(raw, swapped(raw)).to(raw)
        error = (raw - warp(swapped(raw), flows)).abs().mean(1, keepdim=True)
        centre, spread = (raw.new_tensor(each)[:, None, None] for each in (_IMAGENET_MEAN, _IMAGENET_DEVIATION))
        stacks = torch.cat([both, standardised(*self.context((raw - centre) / spread).chunk(2))[0]], 1).chunk(2)
        ways = (torch.cat([t[0], 1 - t[0]]) * flows).chunk(2), (-20 * error).clamp(-20, 20).chunk(2)
        moved = torch.cat(list(map(soft_splat, stacks, *ways)), 1).contiguous(memory_format=torch.channels_last)
        del stacks
        return (self.output(self.grid([self.entry(moved)])) * deviation + mean).flip(1)
