"""CAIN (Choi et al., AAAI 2020): channel attention paints the frame, at an eighth of its resolution."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.fast_cpu import suits_winograd, winograd
from sepconv_lab.nn.layers import Conv, HeadInit

_CELL = 8
_CHANNELS = 3 * _CELL**2
_RENAMES = [
    (r"^groups\.(\d+)\.blocks\.(\d+)", r"body.\1.body.\2.body"),
    (r"^groups\.(\d+)\.tail", r"body.\1.body.12.conv"),
    (r"\.first", ".0.conv"),
    (r"\.second", ".2.conv"),
    (r"\.attention", ".3.conv_du"),
    ("^(head|tail)", r"\1Conv"),
    ("^", "encoder.interpolate."),
]


def _cosines(size: int) -> Tensor:
    """The rows of the orthonormal cosine transform."""
    steps = torch.arange(size)
    return F.normalize(torch.cos(torch.pi * steps[:, None] * (steps + 0.5) / size), dim=1)


class Reflected(nn.Conv2d):
    def __init__(self) -> None:
        super().__init__(_CHANNELS, _CHANNELS, 3)

    def forward(self, features: Tensor) -> Tensor:
        padded = F.pad(features, [1] * 4, "reflect" if min(features.shape[2:]) > 1 else "replicate")
        if not suits_winograd(features, self.weight) or features.shape[3] < 32:
            return super().forward(padded)
        return winograd(padded, self.weight, self.bias)[:, :, 1:-1, 1:-1]  # type: ignore[arg-type]


class Attending(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = Reflected(), Reflected()
        self.attention = nn.Sequential(
            nn.Conv2d(_CHANNELS, 12, 1), nn.ReLU(), nn.Conv2d(12, _CHANNELS, 1), nn.Sigmoid()
        )

    def forward(self, x: Tensor) -> Tensor:
        change = self.second(F.leaky_relu(self.first(x), 0.2))
        return torch.addcmul(x, change, self.attention(change.mean((2, 3), keepdim=True)))


class Group(nn.Module):
    def __init__(self, blocks: int) -> None:
        super().__init__()
        self.blocks, self.tail = nn.Sequential(*(Attending() for _ in range(blocks))), Reflected()

    def forward(self, x: Tensor) -> Tensor:
        return x + self.tail(self.blocks(x))


class Cain(Architecture):
    """A cell's 192 values must pass through, so a smaller `width` takes away depth instead."""

    builds_on_meta = True
    padding_mode = "reflect"
    releases: ClassVar = {
        "cain": Release(
            "CAIN",
            "CAIN: by Myungsub Choi and co-authors, whose code is under the MIT licence",
            "https://www.dropbox.com/s/y1xf46m2cbwk7yf/pretrained_cain.pth?dl=1",
        )
    }

    def __init__(self, width: int = 32, head_init: HeadInit = "centre") -> None:
        super().__init__()
        self.head, self.tail = Conv(2 * _CHANNELS, _CHANNELS), Conv(_CHANNELS, _CHANNELS)
        self.groups = nn.Sequential(*(Group(max(1, 12 * width // 32)) for _ in range(max(1, 5 * width // 32))))
        if head_init != "random":
            self._start_as_a_blend()
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @torch.no_grad()
    def _start_as_a_blend(self) -> None:
        """The head keeps the frames' mean and difference as JPEG would: all their brightness, and coarse colour.

        Those channels are nearly uncorrelated, which a short training needs.
        """
        for layer in (self.head, self.tail, *(group.tail for group in self.groups)):
            for weight in layer.parameters():  # type: ignore[union-attr]
                weight.zero_()
        colours, fine = _cosines(3), _cosines(_CELL)
        waves = [torch.kron(each, each) for each in (fine, fine[: _CELL // 2], fine[: _CELL // 2])]
        kept = torch.cat([torch.kron(colour[None], each) for colour, each in zip(colours, waves, strict=True)])
        self.head.weight[:, :, 1, 1] = torch.kron(torch.tensor([[0.5, 0.5], [0.5, -0.5]]), kept)
        self.tail.weight[:, : len(kept), 1, 1] = kept.T / 2

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        rows, columns = (-size % (_CELL if self.training else 128) for size in (height, width))
        return columns // 2, columns - columns // 2, rows // 2, rows - rows // 2

    def plan(self, batch: Batch) -> Tensor:
        """Each frame loses its own mean, to which the padding does not count."""
        seen = self.preprocess(batch.frame0, batch.frame1)
        means = [self.cropped(each, batch.frame0).mean((2, 3), keepdim=True) for each in seen]
        return self.analyse(seen[0] - means[0], seen[1] - means[1]) + (means[0] + means[1]) / 2

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Tensor:
        cells = F.pixel_unshuffle(torch.cat([frame0, frame1], 1), _CELL)
        x = self.head(cells.contiguous(memory_format=torch.channels_last))
        return F.pixel_shuffle(self.tail(x + self.groups(x)), _CELL)

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        is_ours = any(key.startswith("encoder.interpolate.") for key in state)
        return take_weights("CAIN", ModelConfig(cls), state, _RENAMES) if is_ours else None
