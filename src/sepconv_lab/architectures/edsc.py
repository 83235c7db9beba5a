"""EDSC (Cheng and Chen, TPAMI 2021): separable kernels whose taps have offsets and masks, and a bias."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.architectures.deformable import Deformable, Maps, renames
from sepconv_lab.architectures.sepconv.original_network import enlarge
from sepconv_lab.architectures.sepconv.released import from_bgr
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn import division_guard
from sepconv_lab.nn.architecture import Release
from sepconv_lab.nn.fast_cpu import suits_winograd, winograd
from sepconv_lab.nn.heads import Enlarge
from sepconv_lab.nn.layers import Conv, HeadInit, doubling
from sepconv_lab.ops.deformable import deform
from sepconv_lab.ops.separable.window import guarded_divisor

_GROUPS = 4
_NAMES = {
    "vertical": "Vertical{}",
    "horizontal": "Horizontal{}",
    "mask": "Mask{}",
    "down": "Offset{}x",
    "across": "Offset{}y",
}
_TAP_HEADS = {f"{ours}{n}": theirs.format(n + 1) for ours, theirs in _NAMES.items() for n in (0, 1)}
_TERMS = "EDSC: by Xianhang Cheng and Zhenzhong Chen, who state no licence"
_WHERE = (
    "download {} from https://drive.google.com/drive/folders/1iv4_34clpnjM2af34_qdoEpEzblMMNrW and save it as {{file}}"
)


class Mixed(nn.Module):
    """A 3x3 convolution within each group of channels, and a 1x1 between the groups."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.within = nn.Conv2d(inputs, outputs, 3, padding=1, groups=_GROUPS)
        self.dense, self.less = nn.Conv2d(inputs, outputs, 1), nn.Conv2d(inputs, outputs, 1, groups=_GROUPS)

    def forward(self, features: Tensor) -> Tensor:
        if not suits_winograd(features, self.dense.weight):
            return self.within(features) + self.dense(features) - self.less(features)
        # On a CPU, one dense convolution by Winograd's method is quicker than the three.
        grouped = (self.within.weight - F.pad(self.less.weight, [1] * 4)).unflatten(0, (_GROUPS, -1))
        blocks = grouped[:, :, None] * torch.eye(_GROUPS).view(_GROUPS, 1, _GROUPS, 1, 1, 1)
        weight = blocks.flatten(2, 3).flatten(0, 1) + F.pad(self.dense.weight, [1] * 4)
        return winograd(features, weight, self.within.bias + self.dense.bias - self.less.bias)  # type: ignore[operator]


def _layer(inputs: int, outputs: int) -> nn.Module:
    return Conv(inputs, outputs) if inputs % _GROUPS else Mixed(inputs, outputs)  # The first has two frames' colours.


def _added_to_colours(made: Tensor, bias: Tensor) -> Tensor:
    return made + F.pad(bias, (0, 0, 0, 0, 0, made.shape[1] - 3))


class Plan(NamedTuple):
    taps: Sequence[Tensor]  # In the order of `_TAP_HEADS`.
    bias: Tensor


class Edsc(Deformable):
    builds_on_meta = True
    normalises_kernels = False
    releases: ClassVar = {
        "edsc": Release("EDSC", _TERMS, directions=_WHERE.format("EDSC_s_l1.ckpt")),
        "edsc_m": Release("EDSC_m", _TERMS, directions=_WHERE.format("EDSC_m.ckpt")),
    }

    def __init__(
        self, width: int = 32, max_width: int | None = None, head_init: HeadInit = "centre", taps: int = 5
    ) -> None:
        widths = [-(-each // _GROUPS) * _GROUPS for each in doubling(width, max_width)]
        outputs = {name: taps if name.startswith(("vertical", "horizontal")) else taps**2 for name in _TAP_HEADS}
        heads = {name: [widths[1] + self.takes_time, widths[1], widths[1] // 2, n, n] for name, n in outputs.items()}
        super().__init__(widths, heads | {"bias": [widths[1], widths[1], widths[1] // 2, 3, 3]}, head_init, _layer)
        self.taps = taps
        for name in (name for name, count in outputs.items() if count == taps and head_init != "random"):
            self.head_outputs[name].bias.data[min(taps // 2 + 1, taps - 1)] = 1  # type: ignore[index,operator]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Plan:
        features = self.features(frame0, frame1)
        return Plan(self.tap_heads(features, t=t), self.run_head("bias", features))

    def tap_heads(self, features: Tensor, upsample: Enlarge = enlarge, t: Sequence[Tensor] = ()) -> list[Tensor]:
        by_frame = [features, features]
        if t:  # Each frame's heads are told how far it is from the new one.
            planes = [time.to(features).expand_as(features[:, :1]) for time in (t[0], 1 - t[0])]
            by_frame = [torch.cat([features, plane], 1) for plane in planes]
        return [self.run_head(name, by_frame[int(name[-1])], upsample) for name in _TAP_HEADS]

    def synthesise(self, plan: Plan, frame0: Tensor, frame1: Tensor) -> Tensor:
        return super().synthesise(plan.taps, frame0, frame1)

    def sample(self, maps: Maps, frames: Sequence[Tensor], first_row: int) -> Tensor:
        corner = -(self.taps // 2) - 1  # The authors' window is a pixel up and to the left.
        filtered = []
        weights = []
        for n, frame in enumerate(frames):
            vertical, horizontal, mask, down, across = (maps[f"{name}{n}"].contiguous() for name in _NAMES)
            taps = (vertical[:, :, None] * horizontal[:, None]).flatten(1, 2) * mask.sigmoid(), down, across
            if self.normalises_kernels:  # With a mask of ones, as in the paper.
                frame = F.pad(frame, (0, 0, 0, 0, 0, 1), value=1.0)
            filtered.append(deform(frame, *taps, "doubled", 1, first_row + corner, corner))
            weights.append(taps[0].detach())
        total = filtered[0] + filtered[1]
        if not self.normalises_kernels:
            return total

        mask = total[:, -1:]
        made = total[:, :-1] / guarded_divisor(mask)
        if self.guards_division and self.training and made.requires_grad:
            return division_guard.guarded(made, mask / torch.cat(weights, 1).abs().sum(1, keepdim=True))
        return made

    def render_frame(self, plan: Plan, frames: Sequence[Tensor]) -> Tensor:
        return _added_to_colours(self.carry(plan, *frames), self.cropped(plan.bias, frames[0]))

    def with_bias(self, made: Tensor, features: Tensor) -> Tensor:
        return _added_to_colours(made, self.run_head("bias", features))

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        if not any(key.startswith("moduleConv") and ".conv3x3." in key for key in state):
            return None
        is_timed = any(each.shape[1:2] == (65,) for each in state.values())
        rules = [
            *renames(_TAP_HEADS | {"bias": "Bias"}, "module"),
            ("within", "conv3x3"),
            ("dense", "conv1x1"),
            ("less", "conv1x1_"),
        ]
        model_config, weights = take_weights("EDSC", ModelConfig(EdscM if is_timed else Edsc), state, rules)
        # It was trained on BGR, which only its first layer and its bias know.
        flipped = {key: weights[key].flip(0) for key in ("head_outputs.bias.weight", "head_outputs.bias.bias")}
        return model_config, weights | flipped | {
            "trunk.encoder.0.0.weight": from_bgr(weights["trunk.encoder.0.0.weight"])
        }


class EdscM(Edsc):
    """For any time."""

    name = "edsc_m"
    takes_time = builds_on_meta = True
