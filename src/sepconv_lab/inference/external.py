"""Other people's models, adapted to our convention: RGB in 0..1, of any size."""

import contextlib
import copy
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.inference.ensemble import Method
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.variables import environment_variables

_ARRANGEMENTS: dict[str, Callable[[list[Tensor]], list[Any]]] = {
    "pair": lambda frames: frames,
    "list": lambda frames: [frames],
    "channels": lambda frames: [torch.cat(frames, 1)],
    "frames": lambda frames: [torch.stack(frames, 1)],
    "depth": lambda frames: [torch.stack(frames, 2)],
}


@dataclass(frozen=True)
class Adapted:
    """Its fields are the keys of `method=external`."""

    model: Method
    bgr: bool = False
    value_range: tuple[float, float] = (0.0, 1.0)
    size_multiple: int = 1
    padding: str = "replicate"
    inputs: str = "pair"
    time: str | None = None
    time_as: str = "number"
    arguments: Mapping[str, Any] = field(default_factory=dict)
    output: Sequence[int | str] = ()

    @property
    def takes_time(self) -> bool:
        return self.time is not None

    def __call__(self, frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Tensor:
        # One pair at a time: research code and exported programs often take no other batch size.
        times = torch.as_tensor(t).flatten().expand(len(frame0)).tolist()
        return torch.cat(list(map(self._predict, frame0.split(1), frame1.split(1), times)))

    def _predict(self, frame0: Tensor, frame1: Tensor, t: float) -> Tensor:
        (low, high), (height, width) = self.value_range, frame0.shape[2:]
        padding = (0, -width % self.size_multiple, 0, -height % self.size_multiple)
        mode = {"zeros": "constant"}.get(self.padding, self.padding)
        if mode == "reflect" and (padding[1] >= width or padding[3] >= height):  # There is too little to reflect.
            mode = "replicate"
        frames = [F.pad(self._reorder(each), padding, mode) * (high - low) + low for each in (frame0, frame1)]
        inputs, named = _ARRANGEMENTS[self.inputs](frames), copy.deepcopy(dict(self.arguments))  # Some write to them.
        time = t if self.time_as == "number" else frame0.new_full((1, 1, 1, 1), t)
        if self.time == "positional":
            inputs = [*inputs, time]
        elif self.time:
            named[self.time] = time
        output = self._frame_in(self.model(*inputs, **named), frames[0].shape)
        return (self._reorder(output[:, :, :height, :width]).float() - low) / (high - low)

    def _frame_in(self, returned: Any, shape: torch.Size) -> Tensor:
        found = returned
        with contextlib.suppress(LookupError, TypeError):
            for key in self.output:
                found = found[key]
            if isinstance(found, Tensor) and found.shape == shape:
                return found
        places = [f"[{','.join(map(str, path))}]" for path in _places(returned, shape)]
        if places:
            raise InputError(
                f"set method.output to where the frame is in what the model returns: {' or '.join(places[:8])}"
            )
        kind = f"one of shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise InputError(f"the model must return a tensor of shape {tuple(shape)}, but returned {kind}")

    def _reorder(self, frame: Tensor) -> Tensor:
        return frame.flip(1) if self.bgr else frame


def _places(value: Any, shape: torch.Size) -> Iterator[list[Any]]:
    if isinstance(value, Tensor) and value.shape == shape:
        yield []
    inside = (
        value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list | tuple) else ()
    )
    for key, each in inside:
        yield from ([key, *path] for path in _places(each, shape))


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
