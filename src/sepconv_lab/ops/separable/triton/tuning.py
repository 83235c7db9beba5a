"""Chooses a configuration on first use: each candidate is checked and timed, and the fastest is kept for that GPU."""

import contextlib
import functools
import logging
from typing import Any

import torch
import triton
import triton.testing
from filelock import FileLock
from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.separable import portable
from sepconv_lab.ops.separable.triton import launch
from sepconv_lab.ops.separable.triton.configurations import FEWEST_TILE_CHANNELS, Options, candidates, is_tile
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

FORMAT = 1
TIMED_SHAPE = (8, 128, 128)  # Half the paper's batch.
_TENSOR_CORE_ERROR = 2**-6  # Of the largest value.
_MOST_INTERPRETED_TAPS = 7  # The interpreter's time goes with their square.

logger = logging.getLogger(__name__)


def choose(name: str, image: Tensor, kernel: Tensor, kahan: bool = False) -> Options:
    """For `forward` or `kernel_gradients`. With deterministic algorithms it is the same on every machine."""
    found, taps = candidates(name, image, kernel, kahan), kernel.shape[1]
    options = found[0]
    if len(found) > 1 and can_time(image.device) and not torch.are_deterministic_algorithms_enabled():
        options = found[fastest(name, tuple(tuple(each.items()) for each in found), image.device, kernel.dtype, taps)]
    check(name, options, image.device, kernel.dtype, taps)
    label = (
        f"{'tile' if is_tile(options) else 'direct'}.{name}, {taps} taps of {str(kernel.dtype).removeprefix('torch.')}"
    )
    triton_guard.configurations_used[label] = options
    return options


def can_time(device: torch.device) -> bool:
    return device.type == "cuda" and not triton.knobs.runtime.interpret


def milliseconds(function: Any, device: torch.device) -> float:
    with torch.cuda.device(device):
        return triton.testing.do_bench(function, warmup=10, rep=50, return_mode="median")


@functools.cache
def fastest(name: str, frozen: tuple[Any, ...], device: torch.device, dtype: torch.dtype, taps: int) -> int:
    """The processes of a node take turns, so that they all use what the first one found."""
    key = [torch.cuda.get_device_name(device), triton.__version__, name, frozen, str(dtype), taps]
    path = storage.cache_root() / f"triton-{FORMAT}" / f"{storage.digest(key)[:32]}.json"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, InputError, KeyError):  # Without a cache, each process tunes for itself.
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
            if (index := storage.read_json(path, FORMAT)["fastest"]) in range(len(frozen)):
                return index
        logger.info("Tuning the operator's %s for %s, once", name.replace("_", " "), key[0])
        times = []
        for options in map(dict, frozen):
            check(name, options, device, dtype, taps)
            operands = _operands(name, device, dtype, taps, 64 if is_tile(options) else 3, TIMED_SHAPE)
            times.append(milliseconds(functools.partial(getattr(launch, name), options, *operands), device))
        with contextlib.suppress(OSError):
            storage.write_json(path, {"format": FORMAT, "key": key, "ms": times, "fastest": times.index(min(times))})
    return times.index(min(times))


def check(name: str, options: Options, device: torch.device, dtype: torch.dtype, taps: int) -> None:
    tiled = is_tile(options)
    taps = min(taps, _MOST_INTERPRETED_TAPS) if triton.knobs.runtime.interpret else taps

    def results() -> Any:
        operands = _operands(
            name, device, dtype, taps, FEWEST_TILE_CHANNELS if tiled else 3, (1, 11 if tiled else 3, 13)
        )
        wanted = portable.forward(*operands, False) if name == "forward" else portable.kernel_gradients(*operands)  # type: ignore[call-arg]
        return zip(getattr(launch, name)(options, *operands), wanted, strict=True)

    tolerance = _TENSOR_CORE_ERROR if tiled and not options["SPLIT"] else triton_guard.FULL_PRECISION_ERROR
    label = "forward" if name == "forward" else "backward"
    triton_guard.check_once(label, (device, dtype, taps, *options.items()), results, tolerance)


def _operands(
    name: str, device: torch.device, dtype: torch.dtype, taps: int, channels: int, shape: tuple[int, int, int]
) -> tuple[Any, ...]:
    """Channels-last, as a network makes them."""
    maps = triton_guard.random_maps(device, *((*shape, depth) for depth in (channels, channels, 1, taps, taps)))
    image, other, grad_sum, *kernels = (each.permute(0, 3, 1, 2) for each in maps)
    (down, across), origin = (each.to(dtype) for each in kernels), (-(taps // 2), -(taps // 2))
    if name == "forward":
        return [image, other], [down, across], [across, down], origin, True
    return image, down, across, origin, other, grad_sum
