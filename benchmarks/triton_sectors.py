"""Counts the 32-byte memory sectors that the colour kernels touch, from their real addresses in Triton's interpreter.

    python benchmarks/triton_sectors.py

A request is one load or store by one warp: 32 neighbours along a block's last axis. A sector counts once for each
request that touches it, whichever cache would have held it. The figures are for one pixel of one frame, at K=51.
"""

import os
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"

import numpy as np
import torch
from triton.runtime.interpreter import InterpreterBuilder

from sepconv_lab.ops.separable.triton import configurations, launch

TAPS, HEIGHT, WIDTH = 51, 8, 64
WARP, SECTOR_BYTES = 32, 32
LAYOUTS = {"planar": torch.contiguous_format, "channels-last": torch.channels_last}


def sectors_of(addresses: np.ndarray, mask: np.ndarray) -> int:
    sectors = np.where(mask, addresses.astype(np.int64) // SECTOR_BYTES, -1)
    requests = np.sort(sectors.reshape(-1, min(WARP, sectors.size)), axis=1)
    return int(np.count_nonzero(np.diff(requests, axis=1, prepend=-1)))


def sectors_per_pixel(name: str, layout: torch.memory_format) -> float:
    image = torch.rand(1, 3, HEIGHT, WIDTH)
    kernel = torch.rand(1, TAPS, HEIGHT, WIDTH).contiguous(memory_format=layout)
    arguments = {
        "forward": ([image], [kernel], [kernel], (0, 0), True),
        "kernel_gradients": (image, kernel, kernel, (0, 0), image, image[:, :1]),
    }
    counts = []
    load, store = InterpreterBuilder.create_masked_load, InterpreterBuilder.create_masked_store

    def counted_load(builder: Any, pointers: Any, mask: Any, *others: Any) -> Any:
        counts.append(sectors_of(pointers.data, mask.data))
        return load(builder, pointers, mask, *others)

    def counted_store(builder: Any, pointers: Any, values: Any, mask: Any, *others: Any) -> Any:
        counts.append(sectors_of(pointers.data, mask.data))
        return store(builder, pointers, values, mask, *others)

    with mock.patch.multiple(InterpreterBuilder, create_masked_load=counted_load, create_masked_store=counted_store):
        getattr(launch, name)(configurations.candidates(name, image, kernel)[0], *arguments[name])
    return sum(counts) / (HEIGHT * WIDTH)


if __name__ == "__main__":
    print(f"| Sectors for each pixel | {' | '.join(LAYOUTS)} |\n| --- | --- | --- |")
    for name in ("forward", "kernel_gradients"):
        cells = [f"{sectors_per_pixel(name, layout):.0f}" for layout in LAYOUTS.values()]
        print(f"| direct.{name} | {' | '.join(cells)} |", flush=True)
