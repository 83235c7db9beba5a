"""Other people's models, adapted to our convention: RGB in 0..1, of any size."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.errors import InputError, first_line
from sepconv_lab.models.ensemble import Method
from sepconv_lab.variables import environment_variables


@dataclass(frozen=True)
class Adapted:
    model: Method
    bgr: bool = False
    value_range: tuple[float, float] = (0.0, 1.0)
    size_multiple: int = 1

    def __call__(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        # One pair at a time: research code and exported programs often take no other batch size.
        return torch.cat([self._predict(*pair) for pair in zip(frame0.split(1), frame1.split(1), strict=True)])

    def _predict(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        (low, high), (height, width) = self.value_range, frame0.shape[2:]
        padding = (0, -width % self.size_multiple, 0, -height % self.size_multiple)
        inputs = [
            F.pad(self._reorder(each), padding, mode="replicate") * (high - low) + low for each in (frame0, frame1)
        ]
        output = self.model(*inputs)
        if not isinstance(output, Tensor) or output.shape != inputs[0].shape:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"the model must return one tensor of shape {tuple(inputs[0].shape)}, but returned {found}"
            )
        return (self._reorder(output[:, :, :height, :width]).float() - low) / (high - low)

    def _reorder(self, frame: Tensor) -> Tensor:
        return frame.flip(1) if self.bgr else frame


class Exported(nn.Module):
    """A program names the device of each tensor that it makes, which `.to()` does not change."""

    def __init__(self, program: torch.export.ExportedProgram) -> None:
        super().__init__()
        self.program, self.module = program, program.module()
        self.device: torch.device | None = None

    def forward(self, *inputs: Tensor) -> Any:
        if self.device != inputs[0].device:
            from torch.export.passes import move_to_device_pass

            self.device = inputs[0].device
            self.module = move_to_device_pass(self.program, self.device).module()
        return self.module(*inputs)


def load_exported(path: Path) -> nn.Module:
    """A file from `torch.export.save`. It is a program, but none of it is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(part in name for name in archive.namelist() for part in ("custom_obj", "opaque_obj", "aotinductor")):
                raise InputError(f"{path} holds pickled objects or compiled code, which are not loaded")
        with environment_variables(TORCH_FORCE_WEIGHTS_ONLY_LOAD="1"), path.open("rb") as file:
            return Exported(torch.export.load(file))
    except (InputError, OSError):
        raise
    except Exception as error:  # Arbitrary bytes fail in arbitrary ways.
        raise InputError(f"{path} is not a torch.export file that this torch can read: {first_line(error)}") from error
