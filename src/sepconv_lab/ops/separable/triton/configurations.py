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
        split = kernel.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32"
        would_spill = name == "kernel_gradients" and architecture(image.device) in ("sm_86", "sm_89")
        block = 64 if not split else 16 if would_spill else 32
        shared = {"SPLIT": split, "WINDOW": window, "BLOCK": block, "num_warps": 4}
        stages = (1, 2) if name == "forward" else (2,) if split else (2, 1)
        return [shared | {"num_stages": each} for each in stages]
    shapes = [each for each in _DIRECT_SHAPES[name] if each[1] < 8 or has_tensor_cores(image.device)]  # Or it spills.
    padded = {shape: -(-taps // shape[0]) * shape[0] for shape in shapes}
    fitting = (shape for shape, length in padded.items() if length <= _MOST_PADDING * min(padded.values()))
    return [{"CHUNK": chunk, "ROWS": rows, **DIRECT_BLOCK} for chunk, rows in fitting]


def is_tile(options: Options) -> bool:
    return "WINDOW" in options
