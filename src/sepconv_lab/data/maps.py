"""Maps that come with a user's frames, such as a teacher's flow or a mask.

They travel as further channels of the frames, so every crop, flip and turn moves them too. Three more channels hold
each pixel's first x, y and time, from which a flow's vectors are turned at the end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.nn.batch import Batch
from sepconv_lab.utils.errors import InputError

Layout = tuple[tuple[str, tuple[int, ...]], ...]  # Each map's name, and its shape without the rows and columns.


def pack(frames: Tensor, given: Mapping[str, Any], index: int) -> tuple[Tensor, Layout]:
    """A map is [H, W] or [C, H, W], or has one of those for each input, as [2, C, H, W]."""
    if len(frames) != 3:
        raise InputError(f"item {index} has maps, so it must have exactly 3 frames, not {len(frames)}")
    planes, layout, size = [frames], [], frames.shape[2:]
    for name in sorted(given):
        try:
            values = torch.as_tensor(given[name] if isinstance(given[name], Tensor) else np.array(given[name])).float()
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name!r} of item {index} is no map: beside 'frames', give only arrays") from None
        values = values[None] if values.ndim == 2 else values
        if values.shape[-2:] != size or values.shape[:-3] not in ((), (2,)):
            wanted = f"[C, {size[0]}, {size[1]}] or [2, C, {size[0]}, {size[1]}]"
            raise InputError(f"the map {name!r} of item {index} must be {wanted}, not {list(values.shape)}")
        if _is_flow(name) and values.shape[-3] != 2:
            raise InputError(f"the flow {name!r} of item {index} must have 2 channels, not {values.shape[-3]}")
        planes.append(values[[0, 0, 1]] if values.ndim == 4 else values.expand(3, -1, -1, -1))
        layout.append((name, tuple(values.shape[:-2])))
    places = torch.meshgrid(*(torch.arange(float(each)) for each in (3, *size)), indexing="ij")
    return torch.cat([*planes, torch.stack(places[::-1], 1)], 1), tuple(layout)


def _is_flow(name: str) -> bool:
    return "flow" in name.lower()


@dataclass(frozen=True)
class Unpacked:
    """A stream of crops, whose batches have their maps apart."""

    crops: Any
    layout: Layout

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        packed = self.crops[positions]
        frames, *planes, places = packed.triplets.split([3, *(shape[-1] for _, shape in self.layout), 3], 2)
        corner = places[:, 0, :, 0, 0]
        # Each new axis, in the old ones. A turn's transpose is its inverse.
        turn = torch.stack([places[:, 0, :2, 0, 1], places[:, 0, :2, 1, 0]], 1) - corner[:, None, :2]
        batch = Batch.of_triplets(frames, packed.t)
        for (name, shape), values in zip(self.layout, planes, strict=True):
            is_pair = len(shape) == 2
            if _is_flow(name):
                values = torch.einsum("bij,btjyx->btiyx", turn, values)
                values = values if is_pair else values * (1 - corner[:, 2]).view(-1, 1, 1, 1, 1)  # Backwards in time.
            batch.maps[name] = (values[:, ::2] if is_pair else values[:, 1]).contiguous()
        return batch
