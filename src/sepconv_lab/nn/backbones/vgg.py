"""VGG up to `relu1_2`."""

from pathlib import Path

import torch
from torch import Tensor, nn

from sepconv_lab.nn.backbones.pretrained import Layers
from sepconv_lab.nn.layers import Conv

LAYERS = Layers(
    "the first two layers of a torchvision VGG-16 or VGG-19 without batch norm",
    "vgg_weights",
    "https://download.pytorch.org/models/vgg19-dcbb9e9d.pth",
    "vgg19_relu1_2.pth",
    {"0.weight": (64, 3, 3, 3), "0.bias": (64,), "2.weight": (64, 64, 3, 3), "2.bias": (64,)},
)


class VggFeatures(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        with torch.device("meta"):  # Draws no random numbers, so the contextual row starts like the others.
            self.layers = nn.Sequential(Conv(3, 64), nn.ReLU(inplace=True), Conv(64, 64), nn.ReLU(inplace=True))
        self.layers.load_state_dict(weights, assign=True)
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406])[:, None, None], persistent=False)
        self.register_buffer("deviation", torch.tensor([0.229, 0.224, 0.225])[:, None, None], persistent=False)
        self.requires_grad_(False)

    def forward(self, frames: Tensor) -> Tensor:
        return self.layers(((frames - self.mean) / self.deviation).contiguous(memory_format=torch.channels_last))


def load_vgg_weights(path: Path | None) -> dict[str, Tensor]:
    return LAYERS.load(path)
