"""VGG up to `relu1_2`: two convolutions, which are not worth a dependency on torchvision."""

import hashlib
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor, nn

from sepconv_lab import storage
from sepconv_lab.errors import InputError
from sepconv_lab.fetch import download
from sepconv_lab.models.checkpoint import read_tensors, write_tensors
from sepconv_lab.models.layers import Conv

URL, SHA256_PREFIX = "https://download.pytorch.org/models/vgg19-dcbb9e9d.pth", "dcbb9e9d"
_SHAPES = {"0.weight": (64, 3, 3, 3), "0.bias": (64,), "2.weight": (64, 64, 3, 3), "2.bias": (64,)}


class VggFeatures(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        with torch.device("meta"):  # Draws no random numbers, so the contextual row starts like the others.
            self.layers = nn.Sequential(Conv(3, 64), nn.ReLU(inplace=True), Conv(64, 64), nn.ReLU(inplace=True))
        self.layers.load_state_dict(weights, assign=True)
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406])[:, None, None])
        self.register_buffer("deviation", torch.tensor([0.229, 0.224, 0.225])[:, None, None])
        self.requires_grad_(False)

    def forward(self, frames: Tensor) -> Tensor:
        return self.layers(((frames - self.mean) / self.deviation).contiguous(memory_format=torch.channels_last))


def load_vgg_weights(path: Path | None) -> dict[str, Tensor]:
    """From a torchvision VGG-16 or VGG-19 file, whole or cut. With no path, VGG-19 is downloaded once."""
    if path is not None:
        return _first_layers(path)
    kept = storage.cache_root() / "weights-1" / "vgg19_relu1_2.pth"
    kept.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(kept.with_suffix(".lock")):
        if not kept.is_file():
            try:
                whole = download(URL, kept.with_name("vgg19.pth"), check=_check_download)
            except InputError as error:
                raise InputError(
                    f"the contextual loss needs VGG: pass vgg_weights=PATH to torchvision's VGG-16 or -19 ({error})"
                ) from error
            write_tensors(kept, _first_layers(whole))
            whole.unlink()
    return _first_layers(kept)


def _check_download(path: Path) -> None:
    if not storage.file_digest(path).startswith(SHA256_PREFIX):
        raise InputError("its checksum is wrong")


def _first_layers(path: Path) -> dict[str, Tensor]:
    state = {str(key).removeprefix("features."): value for key, value in read_tensors(path).items()}
    if "1.running_mean" in state or any(
        getattr(state.get(key), "shape", None) != shape for key, shape in _SHAPES.items()
    ):
        raise InputError(
            f"{path} does not hold the first two layers of a torchvision VGG-16 or VGG-19 without batch norm"
        )
    return {key: state[key].float().clone() for key in _SHAPES}


def vgg_digest(weights: dict[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(weights[key].contiguous().numpy().tobytes() for key in _SHAPES)).hexdigest()
