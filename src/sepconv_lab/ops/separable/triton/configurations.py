"""Every configuration that can be launched. `benchmarks/triton_compile.py` checks the largest for register spills."""

from typing import Any

import torch
from torch import Tensor

Options = dict[str, Any]

# Below this, most of a product would be padding. It also keeps colour in full precision.
FEWEST_TILE_CHANNELS = 8
_TILE_SIDE, _TILE_WINDOWS = 8, (32, 64)
# A thread of `direct` holds one of these numbers of taps, for each of its rows. Backward holds their gradients too.
_CHUNKS = (2, 4, 6, 8, 10, 13)
_ROWS = {"forward": (8, 4), "kernel_gradients": (4, 2)}
_SMALLEST_TEAM = 4  # A warp then spans eight pixels: one sector of a planar kernel, and eight of a channels-last one.
_THREADS = 64
DIRECT_BLOCK = {"COLUMNS": _THREADS, "num_warps": _THREADS // 32, "num_stages": 1}


def architecture(device: torch.device) -> str:
    """Such as sm_80 or gfx942. The interpreter counts as the former."""
    if device.type != "cuda":
        return "sm_80"
    if torch.version.hip:
        return torch.cuda.get_device_properties(device).gcnArchName.partition(":")[0]
    return "sm_{}{}".format(*torch.cuda.get_device_capability(device))


def has_tensor_cores(device: torch.device) -> bool:
    """Whether the device multiplies TF32 and bfloat16 matrices."""
    name = architecture(device)
    return int(name[3:]) >= 80 if name.startswith("sm_") else name == "gfx942"


def candidates(name: str, image: Tensor, kernel: Tensor, kahan: bool = False) -> list[Options]:
    """For `forward` or `kernel_gradients`. The first is taken where nothing is timed."""
    taps = kernel.shape[1]
    window = next((size for size in _TILE_WINDOWS if taps + _TILE_SIDE - 1 <= size), None)
    if window and image.shape[1] >= FEWEST_TILE_CHANNELS and not kahan and has_tensor_cores(image.device):
        return _tile_candidates(name, window, kernel)
    return _direct_candidates(name, kernel)


def _tile_candidates(name: str, window: int, kernel: Tensor) -> list[Options]:
    split = kernel.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32"
    block = 32 if split else 64
    stages: tuple[int, ...] = (1, 2)
    if name == "kernel_gradients":
        stages = (2,) if split else (2, 1)
        if split and architecture(kernel.device) in ("sm_86", "sm_89"):  # Or it spills.
            block = 16
    return [{"SPLIT": split, "WINDOW": window, "BLOCK": block, "num_warps": 4, "num_stages": each} for each in stages]


def _direct_candidates(name: str, kernel: Tensor) -> list[Options]:
    taps = kernel.shape[1]
    team = _SMALLEST_TEAM
    while team * _CHUNKS[-1] < taps:
        team *= 2
    chunk = next(each for each in _CHUNKS if team * each >= taps)
    shape = DIRECT_BLOCK | {"CHUNK": chunk, "TEAM": team, "COLUMNS": _THREADS // team}
    heights = [rows for rows in _ROWS[name] if rows < 8 or has_tensor_cores(kernel.device)]  # Or it spills.
    return [shape | {"ROWS": rows} for rows in heights]


def is_tile(options: Options) -> bool:
    return "WINDOW" in options
