"""ResNet-18's first convolution, which describes each pixel for CtxSyn and BMBC."""

from pathlib import Path

import torch
from torch import Tensor, nn

from sepconv_lab.utils import hub
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.state_dicts import tensor_sets
from sepconv_lab.utils.tensor_files import read_tensors

HUB_NAME = "timm/resnet18.a1_in1k"
_SHAPE = (64, 3, 7, 7)


class Context(nn.Conv2d):
    """Frozen, and at stride 1. A narrower one takes the strongest filters."""

    def __init__(self, channels: int) -> None:
        super().__init__(3, min(channels, _SHAPE[0]), 7, padding=3, bias=False)
        self.requires_grad_(False)

    def load(self, path: Path | None) -> None:
        weight = _first_convolution(Path(path) if path else _downloaded())
        chosen = weight.flatten(1).norm(dim=1).topk(self.out_channels).indices.sort().values
        self.weight.data.copy_(weight[chosen])


def _downloaded() -> Path:
    try:
        return hub.download(HUB_NAME, ["model.safetensors"])
    except InputError as error:
        raise InputError(f"{error}: pass architecture.context_weights=PATH") from error


def _first_convolution(path: Path) -> Tensor:
    content = read_tensors(path)
    for weight in (each for tensors in tensor_sets(content) for each in tensors.values() if each.shape == _SHAPE):
        return weight.to(torch.float32)
    raise InputError(f"{path} does not hold a ResNet's first convolution, of shape {list(_SHAPE)}")
