"""The log depth of each pixel, from four hourglasses one inside the other."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

# Width, inner width, and the kernel sizes of three branches.
_UNITS = {
    "a": (128, 32, (3, 5, 7)),
    "b": (256, 32, (3, 5, 7)),
    "c": (256, 64, (3, 7, 11)),
    "d": (128, 64, (3, 7, 11)),
    "e": (128, 64, (3, 5, 7)),
    "f": (64, 32, (3, 7, 11)),
    "g": (64, 64, (3, 7, 11)),
}
# Each is the sum of two chains of units, poolings, doublings and inner hourglasses.
_HOURGLASSES = {
    "1": ("max a a 2 e f up", "g"),
    "2": ("max a b 3 b a up", "a d"),
    "3": ("b c", "mean b b 4 b c up"),
    "4": ("b b", "mean b b b up"),
}


class Stacked(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self], 1)


class Summed(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return self[0](x) + self[1](x)


def _layer(inputs: int, outputs: int, size: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, size, padding=size // 2), nn.BatchNorm2d(outputs, affine=False), nn.ReLU(True)]


def _item(name: str, inputs: int, channels: Callable[[int], int]) -> tuple[nn.Module, int]:
    """And its width."""
    if name in _UNITS:
        width, inner, sizes = channels(_UNITS[name][0]), channels(_UNITS[name][1]), _UNITS[name][2]
        wide = (nn.Sequential(*_layer(inputs, inner, 1), *_layer(inner, width // 4, size)) for size in sizes)
        return Stacked([nn.Sequential(*_layer(inputs, width // 4, 1)), *wide]), width
    if name not in _HOURGLASSES:
        return {"max": nn.MaxPool2d(2), "mean": nn.AvgPool2d(2), "up": nn.Upsample(scale_factor=2)}[name], inputs
    chains = Summed()
    for names in _HOURGLASSES[name]:
        chains.append(chain := nn.Sequential())
        width = inputs
        for each in names.split():
            item, width = _item(each, width, channels)
            chain.append(item)
    return nn.Sequential(chains), width


def depth_network(channels: Callable[[int], int]) -> nn.Sequential:
    first = nn.Conv2d(3, channels(128), 7, padding=3), nn.BatchNorm2d(channels(128)), nn.ReLU(inplace=True)
    hourglass, width = _item("1", channels(128), channels)
    return nn.Sequential(*first, hourglass, nn.Conv2d(width, 1, 3, padding=1))
