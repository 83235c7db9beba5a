"""PWC-Net (Sun et al., CVPR 2018), as DAIN and BMBC have it. They differ in what each level starts from."""

from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

# From a level's number, both frames' features, and the flow and features from the level above.
Start = Callable[[int, Tensor, Tensor, list[Tensor]], list[Tensor]]


def _activated(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation), nn.LeakyReLU(0.1, inplace=True))


class Level(nn.Module):
    def __init__(self, inputs: int, widths: list[int], is_finest: bool) -> None:
        super().__init__()
        *sizes, self.outputs = accumulate([inputs, *widths])
        self.dense = nn.ModuleList(map(_activated, sizes, widths))
        self.flow = nn.Conv2d(self.outputs, 2, 3, padding=1)
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(each, 2, 4, 2, 1) for each in (() if is_finest else (2, self.outputs))
        )


class PwcNet(nn.Module):
    def __init__(
        self, channels: Callable[[int], int], inputs: Mapping[int, Callable[[int], int]], first_stride: int
    ) -> None:
        """`inputs` gives the channels that each of the levels 6 to 2 starts from, for the width of its features."""
        super().__init__()
        widths, dense = (
            [channels(each) for each in row] for row in ((16, 32, 64, 96, 128, 196), (128, 128, 96, 64, 32))
        )
        self.pyramid = nn.ModuleList(
            nn.Sequential(_activated(a, b, 2 if n else first_stride), _activated(b, b), _activated(b, b))
            for n, (a, b) in enumerate(pairwise([3, *widths]))
        )
        self.levels = nn.ModuleDict({str(n): Level(inputs[n](widths[n - 1]), dense, n == 2) for n in range(6, 1, -1)})
        sizes = [self.levels["2"].outputs, dense[0], *dense]
        refining = map(_activated, sizes, sizes[1:], [1] * 6, (1, 2, 4, 8, 16, 1))  # type: ignore[arg-type]
        self.refiner = nn.Sequential(*refining, nn.Conv2d(dense[-1], 2, 3, padding=1))

    def start_still(self) -> None:
        """Its units are so large that random weights would throw every pixel about."""
        for layer in (self.levels["2"].flow, self.refiner[-1]):
            for weight in layer.parameters():  # type: ignore[union-attr]
                weight.data.mul_(0.01)

    def features(self, frame: Tensor) -> dict[int, Tensor]:
        found, x = {}, frame.contiguous(memory_format=torch.channels_last)
        for number, layers in enumerate(self.pyramid, 1):
            found[number] = x = layers(x)
        return {number: each for number, each in found.items() if number > 1}

    def forward(self, first: Mapping[int, Tensor], second: Mapping[int, Tensor], start: Start) -> Tensor:
        """At level 2, and in units of 20 pixels of the frame."""
        above: list[Tensor] = []
        for name, level in self.levels.items():
            assert isinstance(level, Level)
            x = torch.cat(start(int(name), first[int(name)], second[int(name)], above), 1)
            x = x.contiguous(memory_format=torch.channels_last)
            for layer in level.dense:
                x = torch.cat([layer(x), x], 1)
            flow = level.flow(x)
            above = [layer(each) for layer, each in zip(level.up, (flow, x), strict=False)]
        return flow + self.refiner(x)


def renames(ours: str, theirs: str) -> list[tuple[str, str]]:
    found = [(rf"^{ours}\.refiner\.{n}", f"{theirs}.dc_conv{n + 1}") for n in range(7)]
    for level in range(6):
        letters = ("aa", "a", "b") if level == 5 else ("a", "aa", "b")
        found += [
            (rf"^{ours}\.pyramid\.{level}\.{n}", f"{theirs}.conv{level + 1}{each}") for n, each in enumerate(letters)
        ]
    parts = {r"dense\.(\d)": r"conv\1_\2", "flow": r"predict_flow\1", r"up\.0": r"deconv\1", r"up\.1": r"upfeat\1"}
    return found + [(rf"^{ours}\.levels\.(\d)\.{part}", f"{theirs}.{name}") for part, name in parts.items()]
