"""AdaCoF (Lee et al., CVPR 2020): each tap of a small kernel has an offset of its own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from sepconv_lab.architectures.deformable import Deformable, Maps, renames
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Release
from sepconv_lab.nn.layers import HeadInit, doubling
from sepconv_lab.ops.deformable import deform

_MEAN = (0.4631, 0.4352, 0.3990)
_TAP_HEADS = {
    f"{ours}{n}": f"{theirs}{n + 1}"
    for ours, theirs in (("weights", "Weight"), ("down", "Alpha"), ("across", "Beta"))
    for n in (0, 1)
}
_TERMS = "AdaCoF: by Hyeongmin Lee and co-authors, under the MIT licence"
_FILE = "https://github.com/HyeongminLEE/AdaCoF-pytorch/raw/HEAD/checkpoint/kernelsize_{}/ckpt.pth"


class AdaCoF(Deformable):
    name = "adacof"
    builds_on_meta = True
    padding_mode = "reflect"
    normalises_kernels = True  # By a softmax.
    releases: ClassVar = {
        "adacof": Release("AdaCoF", _TERMS, _FILE.format(5)),
        "adacof_plus": Release("AdaCoF+", _TERMS, _FILE.format(11)),
    }

    def __init__(
        self,
        width: int = 32,
        max_width: int | None = None,
        head_init: HeadInit = "centre",
        taps: int = 5,
        dilation: int = 1,
    ) -> None:
        widths = doubling(width, max_width)
        heads = {name: [*[widths[1]] * 3, taps**2, taps**2] for name in _TAP_HEADS} | {"visible": [*[widths[1]] * 4, 1]}
        super().__init__(widths, heads, head_init)
        self.taps, self.dilation = taps, dilation
        for name in ("weights0", "weights1") if head_init != "random" else ():
            self.head_outputs[name].bias.data[taps**2 // 2] = math.log(taps**2)  # type: ignore[index,operator]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Sequence[Tensor]:
        return self.tap_heads(self.features(frame0, frame1))

    def features(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        mean = torch.stack([frame0.new_full((1, 1), value) for value in _MEAN])  # No copy, which a graph would refuse.
        return self.trunk.features(frame0 - mean, frame1 - mean)

    def sample(self, maps: Maps, frames: Sequence[Tensor], first_row: int) -> Tensor:
        reach = self.dilation * (self.taps - 1) // 2
        first, last = (
            deform(frame, *_taps(maps, n), "truncated", self.dilation, first_row - reach, -reach)
            for n, frame in enumerate(frames)
        )
        return torch.lerp(last, first, maps["visible"].sigmoid().to(last.dtype))

    def penalty(self, plan: Sequence[Tensor]) -> Tensor:
        """The authors' smoothness terms."""
        maps = self.named(plan)
        flows = []
        for frame in (0, 1):
            weights, *offsets = _taps(maps, frame)
            flows += [(weights * offset).mean(1, keepdim=True) for offset in offsets]
        return 0.005 * _roughness(maps["visible"].sigmoid()) + 0.01 * 4 * _roughness(torch.cat(flows, 1))

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        if not any(key.startswith("get_kernel.") for key in state):
            return None
        taps = math.isqrt(len(state.get("get_kernel.moduleWeight1.7.weight", range(25))))
        # The files do not say their dilation. The larger is published with 2.
        model_config = ModelConfig(cls, {"taps": taps, "dilation": 2 if taps == 11 else 1})
        return take_weights(
            "AdaCoF", model_config, state, renames(_TAP_HEADS | {"visible": "Occlusion"}, "get_kernel.module")
        )


def _taps(maps: Maps, frame: int) -> tuple[Tensor, Tensor, Tensor]:
    return maps[f"weights{frame}"].contiguous().softmax(1), maps[f"down{frame}"], maps[f"across{frame}"]


def _roughness(maps: Tensor) -> Tensor:
    across, down = ((maps.diff(dim=axis).square() + 1e-6).sqrt().mean() for axis in (3, 2))
    return across + down
