"""LPIPS (Zhang et al., 2018), version 0.1 on AlexNet.

The linear layers are those inside torchmetrics. Its own LPIPS would need torchvision for five convolutions.
"""

import importlib.util
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.nn.backbones.pretrained import Layers, weights_digest
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.tensor_files import read_tensors

_CONVOLUTIONS = {0: (64, 3, 11, 11), 3: (192, 64, 5, 5), 6: (384, 192, 3, 3), 8: (256, 384, 3, 3), 10: (256, 256, 3, 3)}
_SHAPES: dict[str, tuple[int, ...]] = {f"{index}.weight": shape for index, shape in _CONVOLUTIONS.items()}
_SHAPES |= {f"{index}.bias": shape[:1] for index, shape in _CONVOLUTIONS.items()}
LAYERS = Layers(
    "the convolutions of torchvision's AlexNet",
    "lpips_weights",
    "https://download.pytorch.org/models/alexnet-owt-7be5be79.pth",
    "alexnet_features.pth",
    # Each layer's weight and then its bias, which is the order of their digest.
    {key: _SHAPES[key] for index in _CONVOLUTIONS for key in (f"{index}.weight", f"{index}.bias")},
)
_STRIDES = (4, 1, 1, 1, 1)
_PADDINGS = (2, 2, 1, 1, 1)
_POOLED_BEFORE = (1, 2)
_SHIFT = (-0.030, -0.088, -0.188)
_SCALE = (0.458, 0.448, 0.450)
_SMALLEST_SIDE = 31


class Lpips(nn.Module):
    higher_is_better = False

    def __init__(self, weights: Path | None = None) -> None:
        super().__init__()
        state = LAYERS.load(weights)
        self.digest = weights_digest(state)
        self.weights = nn.ParameterList(state[f"{index}.weight"] for index in _CONVOLUTIONS)
        self.biases = nn.ParameterList(state[f"{index}.bias"] for index in _CONVOLUTIONS)
        package = importlib.util.find_spec("torchmetrics")  # Importing it would take seconds.
        assert package is not None and package.origin is not None
        linear = read_tensors(Path(package.origin).parent / "functional/image/lpips_models/alex.pth")
        self.linear = nn.ParameterList(linear[f"lin{n}.model.1.weight"] for n in range(5))
        self.shift = nn.Parameter(torch.tensor(_SHIFT).view(3, 1, 1))
        self.scale = nn.Parameter(torch.tensor(_SCALE).view(3, 1, 1))
        self.requires_grad_(False)

    def identity(self) -> str:
        return self.digest

    def forward(self, prediction: Tensor, truth: Tensor) -> Tensor:
        """From two [B, 3, H, W] in 0..1 to [B]."""
        if min(truth.shape[2:]) < _SMALLEST_SIDE:
            raise InputError(f"lpips needs frames of at least {_SMALLEST_SIDE}x{_SMALLEST_SIDE} pixels")
        distances = []
        for ours, theirs, weight in zip(self._features(prediction), self._features(truth), self.linear, strict=True):
            distances.append(((ours - theirs).square() * weight).sum(1).mean((1, 2)))
        return torch.stack(distances).sum(0)

    def _features(self, frames: Tensor) -> Iterator[Tensor]:
        x = (2 * frames - 1 - self.shift) / self.scale
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer in _POOLED_BEFORE:
                x = F.max_pool2d(x, 3, 2)
            x = F.conv2d(x, weight, bias, _STRIDES[layer], _PADDINGS[layer]).relu()
            yield x / (x.norm(dim=1, keepdim=True) + 1e-10)  # Unlike a root of squares, `norm` has a gradient at 0.
