"""ResNet-18's first convolution, which describes each pixel for CtxSyn and BMBC."""

from pathlib import Path

import torch
from torch import Tensor, nn

from sepconv_lab.utils.errors import InputError, first_line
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
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(HUB_NAME, "model.safetensors"))
    except Exception as error:  # The client raises its transport's errors as they come.
        cause = first_line(error)[:150]
        raise InputError(f"cannot get {HUB_NAME} ({cause}): pass architecture.context_weights=PATH") from error


def _first_convolution(path: Path) -> Tensor:
    if path.suffix == ".safetensors" and path.is_file():
        from safetensors import SafetensorError
        from safetensors.torch import load_file

        try:
            content = load_file(path)
        except SafetensorError as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from error
    else:
        content = read_tensors(path)
    for weight in (each for tensors in tensor_sets(content) for each in tensors.values() if each.shape == _SHAPE):
        return weight.to(torch.float32)
    raise InputError(f"{path} does not hold a ResNet's first convolution, of shape {list(_SHAPE)}")
