"""The two frames of a pair as the model takes them, and the way back from what it makes of them."""

import dataclasses
from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.media import colour, cut_finder, layers
from sepconv_lab.media.colour import Native
from sepconv_lab.media.grain import with_grain
from sepconv_lab.media.picture import Picture, from_layers
from sepconv_lab.utils.errors import InputError


class Source:
    """A source frame, with all that can be worked out before the model sees it."""

    def __init__(self, native: Native) -> None:
        self.native, self.floats = native, colour.to_floats(native)
        self.is_unbounded = isinstance(native, Picture) and native.pixels.dtype.kind == "f"
        self.preview = cut_finder.preview(_as_shown(self.floats[:3], native) if self.is_unbounded else self.floats[:3])


def _as_shown(floats: np.ndarray, like: Native) -> np.ndarray:
    """Float pixels as a model knows pictures: in 0..1, and not in linear light."""
    light = floats.clip(0, None)
    return (light / (1 + light)) ** (1 / 2.2) if getattr(like, "is_linear", False) or light.max() > 1 else light


class Ends:
    """Of float pictures, the network sees what is shown, and its kernels filter the true values as further channels."""

    def __init__(self, first: Source, last: Source, moves_pixels: bool) -> None:
        self.natives = first.native, last.native
        self.values = [first.floats, last.floats]
        self.carries = first.is_unbounded and moves_pixels
        self.box: layers.Box | None = None  # Of EXR frames, whose windows may differ and reach past the picture.
        self.has_further_layers = False
        self.layers = [each for each in map(colour.layers_of, self.natives) if each]
        if len(self.layers) == 2:
            self._take_layers(*self.layers)

    def _take_layers(self, first: layers.Layers, last: layers.Layers) -> None:
        if different := set(first.names) ^ set(last.names):
            raise InputError(f"the frames differ in their channels: only some have {min(different)[1]}")
        self.has_further_layers = first.filtered_names != first.picture_names
        if self.has_further_layers and not self.carries:
            raise InputError("this model paints its frames, and cannot move an EXR's further channels: choose another")
        self.box = layers.around([first.extent, last.extent])
        self.values = [first.floats(self.box), last.floats(self.box)]

    def tensors(self) -> list[Tensor]:
        """Two [1, C, H, W]."""
        tensors = [torch.from_numpy(each)[None] for each in self.values]
        if tensors[0].shape[1] != tensors[1].shape[1]:  # One of two images has alpha, so the other is opaque.
            tensors = [F.pad(each, (0, 0, 0, 0, 0, 4 - each.shape[1]), value=1.0) for each in tensors]
        if not self.carries:
            return tensors
        shown = [_as_shown(values[:3], native) for values, native in zip(self.values, self.natives, strict=True)]
        return [
            torch.cat([torch.from_numpy(seen)[None].to(true), true], 1)
            for seen, true in zip(shown, tensors, strict=True)
        ]

    def native(self, made: np.ndarray, t: Fraction, matches_grain: bool) -> Native:
        """From the model's [C, H, W]."""
        if self.carries:
            made = made[3:]
            for index, channel in enumerate(made):  # A bright light would ring far below zero.
                own = [each[index] for each in self.values if index < len(each)]
                if len(own) == 2:
                    channel.clip(min(map(np.min, own)), max(map(np.max, own)), out=channel)
        if matches_grain and not self.has_further_layers:  # Or a render's layers would no longer add up.
            made = with_grain(made, self.values[0], self.values[1], t)
        if self.box:
            nearer, farther = self.layers if t <= Fraction(1, 2) else self.layers[::-1]
            return from_layers(layers.between(nearer, farther, made, self.box))
        return colour.from_floats(made, self._richer())

    def _richer(self) -> Native:
        """Two images may differ in depth, and only one may be grey."""
        deeper = max(self.natives, key=lambda each: each.pixels.itemsize if isinstance(each, Picture) else 0)
        are_both_grey = all(getattr(each, "is_grey", False) for each in self.natives)
        if isinstance(deeper, Picture) and deeper.is_grey and not are_both_grey:
            return dataclasses.replace(deeper, is_grey=False, icc_profile=None)
        return deeper
