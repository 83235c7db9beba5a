"""Every configuration that can be launched. `benchmarks/triton_compile.py` shows that none of them spills registers."""

from typing import Any

import torch
from torch import Tensor

Options = dict[str, Any]

# Below this, most of a product would be padding. It also keeps colour in full precision.
FEWEST_TILE_CHANNELS = 8
_TILE_SIDE, _TILE_WINDOWS = 8, (32, 64)
# The taps in registers, and the rows of a thread. Backward holds the taps' gradients too.
_DIRECT_SHAPES = {"forward": ((13, 8), (17, 4), (11, 4), (6, 4)), "kernel_gradients": ((11, 4), (17, 2), (6, 4))}
_MOST_PADDING = 1.2  # Of the taps, beside the shape that needs least.
DIRECT_BLOCK = {"COLUMNS": 64, "num_warps": 2, "num_stages": 1}


def has_tensor_cores(device: torch.device) -> bool:
    """Whether the device multiplies TF32 and bfloat16 matrices. The interpreter counts as one that does."""
    if device.type != "cuda":
        return True
    if torch.version.hip:
        return torch.cuda.get_device_properties(device).gcnArchName.startswith("gfx942")
    return torch.cuda.get_device_capability(device) >= (8, 0)


def candidates(name: str, image: Tensor, kernel: Tensor, kahan: bool = False) -> list[Options]:
    """For `forward` or `kernel_gradients`. The first is taken where nothing is timed."""
    taps = kernel.shape[1]
    window = next((size for size in _TILE_WINDOWS if taps + _TILE_SIDE - 1 <= size), None)
    if window and image.shape[1] >= FEWEST_TILE_CHANNELS and not kahan and has_tensor_cores(image.device):
        split = kernel.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32"
        shared = {"SPLIT": split, "WINDOW": window, "BLOCK": 32 if split else 64, "num_warps": 4}
        stages = (1, 2) if name == "forward" else (2,) if split else (2, 1)
        return [shared | {"num_stages": each} for each in stages]
    padded = {shape: -(-taps // shape[0]) * shape[0] for shape in _DIRECT_SHAPES[name]}
    fitting = (shape for shape, length in padded.items() if length <= _MOST_PADDING * min(padded.values()))
    return [{"CHUNK": chunk, "ROWS": rows, **DIRECT_BLOCK} for chunk, rows in fitting]


def is_tile(options: Options) -> bool:
    return "WINDOW" in options
