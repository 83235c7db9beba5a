"""A still image in memory."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from sepconv_lab.media.layers import Layers


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # [H, W, 3 or 4], of uint8, uint16 or float32: RGB, and alpha if there is any.
    icc_profile: bytes | None = None
    is_grey: bool = False  # Its three channels are then the same, and are stored as one.
    is_linear: bool = False  # As EXR has it: in linear light, and multiplied by alpha. Otherwise alpha is straight.
    bits: int | None = None  # Of 16-bit pixels, if the file had fewer.
    layers: Layers | None = None  # All of an EXR file, of which `pixels` is what a viewer shows.

    @property
    def white(self) -> float:
        return 1.0 if self.pixels.dtype.kind == "f" else float(np.iinfo(self.pixels.dtype).max)

    @property
    def stored_channels(self) -> np.ndarray:
        return self.pixels[..., 1::2] if self.is_grey else self.pixels

    def for_display(self) -> "Picture":
        """In whole numbers, as formats with no floats need it."""
        if self.pixels.dtype.kind != "f":
            return self
        values = np.nan_to_num(self.pixels)
        if self.is_linear:
            light = (values[..., :3] / np.maximum(values[..., 3:], 1e-6) if values.shape[2] == 4 else values).clip(0, 1)
            values[..., :3] = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
        pixels = np.rint(values.clip(0, 1) * 65535).astype(np.uint16)
        return dataclasses.replace(self, pixels=pixels, is_linear=False, layers=None)

    def in_linear_light(self) -> "Picture":
        if self.pixels.dtype.kind == "f":
            return self
        values = self.pixels.astype(np.float32) / self.white
        coded = values[..., :3]
        coded[:] = np.where(coded < 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
        coded *= values[..., 3:] if values.shape[2] == 4 else 1
        return dataclasses.replace(self, pixels=values, is_linear=True)

    def in_8_bits(self) -> "Picture":
        shown = self.for_display()
        if shown.pixels.dtype == np.uint8:
            return shown
        return dataclasses.replace(shown, pixels=np.rint(shown.pixels / 257).astype(np.uint8), bits=None)


def from_channels(channels: np.ndarray, **others: object) -> Picture:
    """From [H, W, 1 to 4]: grey or RGB, and perhaps alpha."""
    is_grey = channels.shape[2] < 3
    pixels = channels[..., [0, 0, *range(channels.shape[2])]] if is_grey else channels
    return Picture(np.ascontiguousarray(pixels), is_grey=is_grey, **others)  # type: ignore[arg-type]


def from_layers(layers: Layers) -> Picture:
    names = layers.picture_names
    pixels = np.stack([layers.channel(name, layers.display) for name in names], 2, dtype=np.float32)
    return Picture(pixels, is_grey=names[0] == names[1], is_linear=True, layers=layers)
