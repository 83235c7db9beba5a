"""AdaCoF (Lee et al., CVPR 2020): each tap of a small kernel has an offset of its own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from sepconv_lab.architectures.deformable import Deformable, Maps, renames
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Release
from sepconv_lab.nn.layers import HeadInit, doubling
from sepconv_lab.nn.model_config import ModelConfig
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
        for name in ("weights0", "weights1") if head_init == "centre" else ():
            self.head_outputs[name].bias.data[taps**2 // 2] = math.log(taps**2)  # type: ignore[index,operator]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Maps:
        mean = frame0.new_tensor(_MEAN)[:, None, None]
        return Maps(self, dict.fromkeys(self.heads, self.trunk.features(frame0 - mean, frame1 - mean)))

    def sample(self, maps: Maps, frames: Sequence[Tensor], rows: slice) -> Tensor:
        reach = self.dilation * (self.taps - 1) // 2
        first, last = (
            deform(frame, *self._taps(maps, n, rows), "truncated", self.dilation, rows.start - reach, -reach)
            for n, frame in enumerate(frames)
        )
        return torch.lerp(last, first, maps.get("visible", rows).sigmoid().to(last.dtype))

    def _taps(self, maps: Maps, frame: int, rows: slice | None = None) -> tuple[Tensor, Tensor, Tensor]:
        weights, down, across = (maps.get(f"{name}{frame}", rows) for name in ("weights", "down", "across"))
        return weights.contiguous().softmax(1), down, across

    def penalty(self, plan: Maps) -> Tensor:
        """The authors' smoothness terms."""
        taps = [self._taps(plan, frame) for frame in (0, 1)]
        flows = torch.cat([(weights * each).mean(1, keepdim=True) for weights, *offsets in taps for each in offsets], 1)
        return 0.005 * _roughness(plan.get("visible").sigmoid()) + 0.01 * 4 * _roughness(flows)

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


def _roughness(maps: Tensor) -> Tensor:
    across, down = ((maps.diff(dim=axis).square() + 1e-6).sqrt().mean() for axis in (3, 2))
    return across + down
