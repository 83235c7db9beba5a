"""Between a decoded frame and the floats that a model takes, with no loss on the way there and back.

Nothing is clipped or rounded on the way in, and chroma is repeated and later averaged, so whatever the
model leaves alone returns to the very same codes. That is why new and source frames do not flicker.
"""

import dataclasses
import functools
import re
from typing import cast

import av
import numpy as np
from av.video.reformatter import ColorRange

from sepconv_lab.media.layers import Layers
from sepconv_lab.media.picture import Picture

Native = av.VideoFrame | Picture  # A video frame here is always planar.

BT709, BT601, UNTAGGED = 1, 6, 2
# Red's and blue's shares of luma, by FFmpeg's number for the matrix.
_LUMA = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    BT601: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
    10: (0.2627, 0.0593),
}
TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")
_LARGEST_HALF = 65504.0
_PLANAR = re.compile(r"(yuv[aj]?4[0-4][0-4]|gbra?)p(\d+le)?")


def bit_depth(pixel_format: av.VideoFormat) -> int:
    return max(component.bits for component in pixel_format.components)


def has_alpha(pixel_format: av.VideoFormat) -> bool:
    return any(component.is_alpha for component in pixel_format.components)


def matrix_of(frame: av.VideoFrame) -> int:
    """Untagged video is read as players read it: BT.709 if it is HD, and otherwise BT.601."""
    if frame.colorspace in _LUMA:
        return frame.colorspace
    return BT709 if frame.width >= 1280 or frame.height > 576 else BT601


def is_full_range(frame: av.VideoFrame) -> bool:
    return frame.color_range == ColorRange.JPEG or frame.format.name.startswith("yuvj")


def to_native(frame: av.VideoFrame, alpha: bool) -> Native:
    """Repack a decoded frame of any pixel format, changing no sample."""
    pixel_format, deep = frame.format, bit_depth(frame.format) > 8
    if _PLANAR.fullmatch(pixel_format.name):
        return frame
    if pixel_format.is_rgb or pixel_format.has_palette or len(pixel_format.components) < 3:
        layout = ("rgba64le" if alpha else "rgb48le") if deep else ("rgba" if alpha else "rgb24")
        is_grey = len(pixel_format.components) < 3 and not pixel_format.has_palette
        return Picture(np.ascontiguousarray(frame.to_ndarray(format=layout)), is_grey=is_grey)
    subsampling = "444" if pixel_format.chroma_width(4) == 4 else "422" if pixel_format.chroma_height(4) == 4 else "420"
    return frame.reformat(format=f"yuv{subsampling}p" + (f"{bit_depth(pixel_format)}le" if deep else ""))


def planes(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of a planar frame's samples."""
    dtype = np.dtype("<u2" if bit_depth(frame.format) > 8 else "u1")
    return [
        np.frombuffer(cast(bytes, plane), dtype, plane.height * plane.line_size // dtype.itemsize).reshape(
            plane.height, -1
        )[:, : plane.width]
        for plane in frame.planes
    ]


def layers_of(native: Native) -> Layers | None:
    return native.layers if isinstance(native, Picture) else None


def same_samples(first: Native, second: Native) -> bool:
    if (own := layers_of(first)) and (other := layers_of(second)):
        return own.same_as(other)
    arrays = [[each.pixels] if isinstance(each, Picture) else planes(each) for each in (first, second)]
    return len(arrays[0]) == len(arrays[1]) and all(map(np.array_equal, *arrays))


def size_of(native: Native) -> tuple[int, int]:
    return (
        (native.pixels.shape[1], native.pixels.shape[0])
        if isinstance(native, Picture)
        else (native.width, native.height)
    )


@functools.cache
def _coding(matrix: int, bits: int, full_range: bool) -> tuple[np.ndarray, np.ndarray]:
    """codes = weights @ rgb + offsets."""
    red, blue = _LUMA[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    weights = np.stack([luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)])
    step = 2 ** (bits - 8)
    spans = [2**bits - 1] * 3 if full_range else [219 * step, 224 * step, 224 * step]
    offsets = [0 if full_range else 16 * step, 128 * step, 128 * step]
    return weights * np.array(spans)[:, None], np.array(offsets, np.float32)


def _subsampling(frame: av.VideoFrame) -> tuple[int, int]:
    return 4 // frame.format.chroma_height(4), 4 // frame.format.chroma_width(4)


def to_floats(native: Native) -> np.ndarray:
    """[3 or 4, H, W] float32, nominally in 0..1. Colour is multiplied by alpha, so hidden colours cannot leak."""
    if isinstance(native, Picture):
        floats = np.array(native.pixels.transpose(2, 0, 1), np.float32, order="C")
        floats /= native.white
        if native.pixels.dtype.kind == "f":
            np.nan_to_num(floats, copy=False, posinf=_LARGEST_HALF, neginf=-_LARGEST_HALF)
        if native.is_linear:
            return floats
    elif native.format.is_rgb:
        green, blue, red, *alpha = planes(native)
        floats = np.stack([red, green, blue, *alpha]) / np.float32(2 ** bit_depth(native.format) - 1)
    else:
        bits, (down, across), codes = bit_depth(native.format), _subsampling(native), planes(native)
        weights, offsets = _coding(matrix_of(native), bits, is_full_range(native))
        inverse = np.linalg.inv(weights).astype(np.float32)
        luma, blue, red = (plane - offset for plane, offset in zip(codes, offsets, strict=False))
        luma *= inverse[0, 0]
        floats = np.empty((len(codes), *luma.shape), np.float32)
        for channel, (_, from_blue, from_red) in zip(floats, inverse, strict=False):
            chroma = (from_blue * blue + from_red * red).repeat(across, 1).repeat(down, 0)
            np.add(luma, chroma[: native.height, : native.width], out=channel)
        if len(codes) == 4:
            floats[3] = codes[3] / np.float32(2**bits - 1)
    if len(floats) == 4:
        floats[:3] *= floats[3]
    return floats


def without_alpha(planar_format: str) -> str:
    return planar_format.replace("yuva", "yuv").replace("gbrap", "gbrp")


def blank_like(like: av.VideoFrame, pixel_format: str) -> av.VideoFrame:
    frame = av.VideoFrame(like.width, like.height, pixel_format)
    for tag in TAGS:
        setattr(frame, tag, getattr(like, tag))
    return frame


def alpha_of(native: Native) -> tuple[np.ndarray, float] | None:
    """Its samples, and the one that is opaque."""
    if isinstance(native, Picture):
        return (native.pixels[..., 3], native.white) if native.pixels.shape[2] == 4 else None
    return (planes(native)[3], 2 ** bit_depth(native.format) - 1) if len(native.planes) == 4 else None


def has_transparency(native: Native) -> bool:
    return (alpha := alpha_of(native)) is not None and bool(alpha[0].min() < alpha[1])


def luma(native: Native) -> np.ndarray:
    """A view or a quick copy of what stands for brightness, in 8-bit levels, for finding things by."""
    if isinstance(native, Picture):
        green = native.for_display().pixels[..., 1]
        return green if green.dtype == np.uint8 else (green >> 8).astype(np.uint8)
    first, extra_bits = planes(native)[0], bit_depth(native.format) - 8
    return (first >> extra_bits).astype(np.uint8) if extra_bits else first


def from_floats(floats: np.ndarray, like: Native) -> Native:
    """The inverse of `to_floats`, in the format and with the tags of `like`."""
    if len(floats) == 4 and not (isinstance(like, Picture) and like.is_linear):
        floats = np.concatenate([floats[:3] / np.maximum(floats[3], 1e-4), floats[3:]])
    if isinstance(like, Picture):
        pixels = floats if like.pixels.dtype.kind == "f" else np.rint(floats * like.white).clip(0, like.white)
        pixels = pixels.transpose(1, 2, 0).astype(like.pixels.dtype, order="C")
        return dataclasses.replace(like, pixels=pixels, layers=None)
    frame = blank_like(like, like.format.name if len(floats) == 4 else without_alpha(like.format.name))
    bits = bit_depth(like.format)
    codes = floats[[1, 2, 0]] * (2**bits - 1) if like.format.is_rgb else _yuv_codes(floats[:3], like)
    for plane, values in zip(planes(frame), [*codes, *(floats[3:] * (2**bits - 1))], strict=True):
        plane[:] = np.rint(values, out=values).clip(0, 2**bits - 1, out=values)
    return frame


def _yuv_codes(rgb: np.ndarray, like: av.VideoFrame) -> list[np.ndarray]:
    weights, offsets = _coding(matrix_of(like), bit_depth(like.format), is_full_range(like))
    reduced = _block_means(rgb, *_subsampling(like))
    parts = zip(weights.astype(np.float32), (rgb, reduced, reduced), offsets, strict=True)
    return [np.einsum("c,cyx->yx", row, colours) + offset for row, colours, offset in parts]


def _block_means(floats: np.ndarray, down: int, across: int) -> np.ndarray:
    padding = (0, 0), (0, -floats.shape[1] % down), (0, -floats.shape[2] % across)
    floats = np.pad(floats, padding, "edge") if padding[1][1] or padding[2][1] else floats
    rows = functools.reduce(np.add, (floats[:, y::down] for y in range(down)))
    return functools.reduce(np.add, (rows[:, :, x::across] for x in range(across))) / np.float32(down * across)


def to_video_frame(native: Native) -> av.VideoFrame:
    if not isinstance(native, Picture):
        return native
    layouts = {(3, 1): "rgb24", (4, 1): "rgba", (3, 2): "rgb48le", (4, 2): "rgba64le"}
    pixels = native.for_display().pixels
    return av.VideoFrame.from_ndarray(pixels, layouts[pixels.shape[2], pixels.itemsize])
