"""Pictures of a prediction, as [H, W, 3] uint8."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.evaluation.protocol import quantise
from sepconv_lab.nn.architecture import Architecture

ERROR_AT_WHITE = 64  # In 8-bit levels. The same for every picture, so that they can be compared.


def to_pixels(frame: Tensor, bits: int = 8) -> np.ndarray:
    levels = quantise(frame, bits=bits).permute(1, 2, 0).numpy()
    if bits == 8:
        return levels.astype(np.uint8)
    return np.rint(levels * 257).astype(np.uint16)


def error_map(prediction: Tensor, truth: Tensor) -> np.ndarray:
    """Black through red and yellow to white."""
    error = ((quantise(prediction) - quantise(truth)).abs().mean(0) / ERROR_AT_WHITE).sqrt()
    return to_pixels(torch.stack([3 * error - step for step in range(3)]))


def kernel_picture(model: object, frame0: Tensor, frame1: Tensor, points: list[tuple[int, int]]) -> np.ndarray | None:
    """A column for each (y, x), with the first frame's weights above the second's. Red adds; blue subtracts."""
    if not isinstance(model, Architecture):
        return None
    found = model.pixel_weights(frame0[None], frame1[None], points)
    if not found:
        return None
    columns = []
    for weights in torch.stack(found).cpu():
        shade = (weights.abs() / weights.abs().max().clamp_min(1e-9)).sqrt()  # The root shows the small ones.
        colours = torch.stack([1 - shade * (weights < 0), 1 - shade, 1 - shade * (weights > 0)])
        columns.append(F.pad(colours, (1, 1, 1, 1), value=0.6).flatten(1, 2))
    zoom = max(1, 96 // found[0].shape[-1])
    return to_pixels(torch.cat(columns, 2)).repeat(zoom, 0).repeat(zoom, 1)


def busiest(change: Tensor, side: int, stride: int = 16) -> tuple[slice, slice, slice]:
    """The square of [C, H, W] with the most change."""
    height, width = (min(side, size) for size in change.shape[1:])
    rows = F.avg_pool2d(change.abs().sum(0, keepdim=True), (height, 1), (stride, 1))
    totals = F.avg_pool2d(rows, (1, width), (1, stride))[0]
    top, left = (stride * index for index in divmod(int(totals.argmax()), totals.shape[1]))
    return slice(None), slice(top, top + height), slice(left, left + width)


def busiest_points(frame0: Tensor, frame1: Tensor) -> list[tuple[int, int]]:
    """In each quarter of the frame, the pixel that changes most."""
    change = (frame0 - frame1).abs().sum(0)
    height, width = (max(size // 2, 1) for size in change.shape)
    places = F.max_pool2d(change[None], (height, width), return_indices=True)[1]
    return [divmod(place, change.shape[1]) for place in places.flatten().tolist()[:4]]


def describe(prediction: Tensor, triplet: Tensor, model: object) -> dict[str, np.ndarray]:
    first, truth, last = triplet
    pictures = {
        "inputs": to_pixels((first + last) / 2),
        "prediction": to_pixels(prediction),
        "truth": to_pixels(truth),
        "error": error_map(prediction, truth),
    }
    kernels = kernel_picture(model, first, last, busiest_points(first, last))
    if kernels is not None:
        pictures["kernels"] = kernels
    return pictures
