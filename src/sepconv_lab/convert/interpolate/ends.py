"""The two frames of a pair as the model takes them, and the way back from what it makes of them."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.convert.interpolate.text import Edges, Window
from sepconv_lab.media import colour, cut_finder, layers
from sepconv_lab.media.colour import Native
from sepconv_lab.media.grain import with_grain
from sepconv_lab.media.picture import Picture, from_layers
from sepconv_lab.utils.errors import InputError

_LARGEST = 1e15  # More would overflow in a filter.


class Source:
    """A source frame, with all that can be worked out before the model sees it."""

    def __init__(self, native: Native) -> None:
        self.native, self.floats = native, colour.to_floats(native)
        self.is_unbounded = isinstance(native, Picture) and native.pixels.dtype.kind == "f"
        self.edges = Edges(native)
        self.preview = cut_finder.preview(_as_shown(self.floats[:3], native) if self.is_unbounded else self.floats[:3])


def _as_shown(floats: np.ndarray, like: Native) -> np.ndarray:
    """Float pixels as a model knows pictures: in 0..1, and not in linear light."""
    light = floats.clip(0, None)
    return (light / (1 + light)) ** (1 / 2.2) if getattr(like, "is_linear", False) or light.max() > 1 else light


def _with_infinities(source: Source) -> np.ndarray:
    """Returns the floats of a float picture, in which `colour.to_floats` has made all values finite."""
    assert isinstance(source.native, Picture)
    stored = source.native.pixels.transpose(2, 0, 1)
    return np.where(np.isinf(stored), stored, source.floats)


class _Endless:
    """Takes values that no filter can mix out of two frames, such as a far depth, and moves a mask of them instead."""

    def __init__(self, values: list[np.ndarray]) -> None:
        self.kinds: list[tuple[int, float]] = []  # Each mask's channel, and the value that it stands for.
        masks = []
        for side in values:
            side[np.isnan(side)] = 0
        for channel, planes in enumerate(zip(*values, strict=False)):
            for sign in (1, -1):
                largest = max((sign * plane).max() for plane in planes)
                if largest >= _LARGEST:
                    self.kinds.append((channel, sign * largest))
                    masks.append([sign * plane >= _LARGEST for plane in planes])
        self.masks = np.array(masks, np.float32).reshape(-1, 2, *values[0].shape[1:]).swapaxes(0, 1)
        for side in values:
            side[np.abs(side) >= _LARGEST] = 0

    def renormalise(self, made: np.ndarray, masks: np.ndarray) -> None:
        """Makes each finite value a mix of the finite ones alone."""
        for (channel, _), mask in zip(self.kinds, masks, strict=True):
            made[channel] /= (1 - mask).clip(0.5, None)

    def put_back(self, made: np.ndarray, masks: np.ndarray) -> None:
        for (channel, value), mask in zip(self.kinds, masks, strict=True):
            made[channel][mask > 0.5] = value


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
        elif first.is_unbounded and last.is_unbounded and first.floats.shape == last.floats.shape:
            self.values = [_with_infinities(first), _with_infinities(last)]
        self.endless = _Endless(self.values) if first.is_unbounded else None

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
        assert self.endless is not None
        for side, native in enumerate(self.natives):
            shown = torch.from_numpy(_as_shown(self.values[side][:3], native))
            masks = torch.from_numpy(self.endless.masks[side])
            tensors[side] = torch.cat([shown[None], tensors[side], masks[None]], 1)
        return tensors

    def native(self, made: np.ndarray, t: Fraction, matches_grain: bool, held: Sequence[Window] = ()) -> Native:
        """Returns the frame of the model's [C, H, W]. The `held` windows show the nearer frame."""
        if self.carries:
            assert self.endless is not None
            made, masks = np.split(made[3:], [len(made) - 3 - len(self.endless.kinds)])
            self.endless.renormalise(made, masks)
            for index, channel in enumerate(made):  # A bright light would ring far below zero.
                own = [each[index] for each in self.values if index < len(each)]
                if len(own) == 2:
                    channel.clip(min(map(np.min, own)), max(map(np.max, own)), out=channel)
        if matches_grain and not self.has_further_layers:  # Or a render's layers would no longer add up.
            made = with_grain(made, self.values[0], self.values[1], t)
        if self.carries and self.endless:
            self.endless.put_back(made, masks)
        for rows, columns in held:
            still = self.values[t > Fraction(1, 2)]
            if still.shape == made.shape and not self.box:
                made[:, rows, columns] = still[:, rows, columns]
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
