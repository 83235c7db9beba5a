"""Lays transparent frames on one colour, before anything is made from them."""

import dataclasses

import numpy as np
from PIL import ImageColor

from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils.errors import InputError

Colour = tuple[int, int, int]

BLACK: Colour = (0, 0, 0)


def parse_colour(text: str) -> Colour:
    """A shell takes `#` for a comment, so it may be left out."""
    for spelling in (text, "#" + text.lower().removeprefix("0x")):
        try:
            red, green, blue, *_ = ImageColor.getrgb(spelling)
        except ValueError:
            continue
        return red, green, blue
    raise InputError(f"--background must be a colour, such as white or ff8800, not {text!r}")


def composite(native: Native, background: Colour) -> Native:
    if colour.alpha_of(native) is None:
        return native
    floats, under = colour.to_floats(native), np.array(background, np.float32) / 255
    if isinstance(native, Picture):
        if native.is_linear:
            under = Picture(np.array([[background]], np.uint8)).in_linear_light().pixels[0, 0]
        native = dataclasses.replace(native, is_grey=native.is_grey and len(set(background)) == 1)
    return colour.from_floats(floats[:3] + (1 - floats[3]) * under[:, None, None], native)
