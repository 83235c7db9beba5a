"""What one frame costs a model."""

import contextlib
import copy
import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.data import synthetic
from sepconv_lab.inference import costs
from sepconv_lab.nn.strips import whole_frames
from sepconv_lab.utils.errors import is_out_of_memory

_ROUNDS = 5
_ENOUGH_SECONDS = 5.0


def frame_cost(model: Any, width: int, height: int, device: torch.device) -> dict[str, Any]:
    """The peak counts the weights and both inputs, and not Python or its libraries."""
    weights = list(model.parameters()) if isinstance(model, torch.nn.Module) else []
    found: dict[str, Any] = {"parameters": sum(weight.numel() for weight in weights)}
    try:
        frames = _frames(width, height, device)
        predict = partial(model, *frames)
        predict()  # Compiles and tunes kernels.
        times: list[float] = []
        peak = costs.peak_bytes(lambda: times.append(costs.seconds(predict, device)), device)
        while len(times) < _ROUNDS and sum(times) < _ENOUGH_SECONDS:
            times.append(costs.seconds(predict, device, 0.05))
        held = sum(tensor.nbytes for tensor in (*weights, *frames))
        return found | {"flops": _flops(model, frames), "seconds": statistics.median(times), "peak_bytes": peak + held}
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return found | dict.fromkeys(("flops", "seconds", "peak_bytes")) | {"error": "out of memory"}


def _frames(width: int, height: int, device: torch.device) -> Sequence[Tensor]:
    """A generated scene, since a search for motion takes longer on noise."""
    scene = synthetic.draw_scenes([np.random.default_rng(1)], 24, synthetic.HELD_OUT_TEXTURES)
    small = synthetic.render(scene, (0, 1), min(height, 1080), min(width, 1920))[0]
    return F.interpolate(small, (height, width), mode="bilinear").contiguous().to(device).split(1)


def _flops(model: Any, frames: Sequence[Tensor]) -> int:
    """Without doing them, unless the model's path depends on the frames' content."""
    with contextlib.suppress(Exception):
        hollow = copy.deepcopy(model).to("meta")
        hollow.backend = "portable"
        with whole_frames():  # So that no row is counted twice.
            return costs.flops(lambda: hollow(frames[0].to("meta"), frames[1].to("meta")))
    return costs.flops(lambda: model(*frames))
