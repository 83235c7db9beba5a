"""EXR files, through OpenEXR's own library."""

import contextlib
import io
import mmap
import re
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import OpenEXR

from sepconv_lab.media.layers import Box, Layers, Part, around
from sepconv_lab.media.picture import Picture, from_layers
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_FRAME_PIXELS, check_frame_size

_MOST_SAMPLES = 32 * MAX_FRAME_PIXELS  # In all channels together.
_STORAGE = ("channels", "chunkCount", "dataWindow", "lineOrder", "tiles", "type")  # The writer decides these anew.
# The library's Python side fails on valid values of these types, such as an empty list, 0/0 or Latin-1 text.
# It is made to carry them as bytes that it does not know.
_CARRIED = (b"string", b"stringvector", b"floatvector", b"rational")
_ATTRIBUTE = re.compile(rb"([^\0]+)\0([^\0]+)\0(.{4})", re.DOTALL)  # Its name, its type and its size.
_LOSSY = ("PXR24", "B44", "DWA", "LJ2K")
_ALWAYS_THERE = ("compression", "displayWindow", "name", "pixelAspectRatio", "screenWindowCenter", "screenWindowWidth")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not an image, or is damaged: {first_line(error)}") from error


def _box(corners: Any) -> Box:
    (left, top), (right, bottom) = (map(int, corner) for corner in corners)
    return Box(left, top, right + 1, bottom + 1)


def _swap_types(content: mmap.mmap | bytearray) -> None:
    """Hides the types that are `_CARRIED` from the library, or shows them again, by the case of their first letter."""
    has_parts = content[5:6] >= b"\x10"
    place = 8
    while True:
        attribute = _ATTRIBUTE.match(content[place : place + 516])
        if attribute is None:  # The end, or else damage, which the library will name.
            return
        name, kind, size = attribute.groups()
        if kind.lower() in _CARRIED and name not in (b"name", b"type"):
            content[place + attribute.start(2)] = kind.swapcase()[0]
        place += attribute.end() + int.from_bytes(size, "little")
        if has_parts and content[place : place + 1] == b"\0":  # One part's header has ended.
            place += 1


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, _explained(path), mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as content:
        _swap_types(content)
        yield content


def _headers(path: Path) -> list[dict[str, Any]]:
    with _opened(path) as file:
        return [dict(part.header) for part in OpenEXR.File(file, header_only=True).parts]


def at_rate(layers: Layers, rate: Fraction) -> Layers:
    """Returns the frame with this rate in each header that names one."""
    rate = rate.limit_denominator(100_000)
    stored = OpenEXR.OpaqueAttribute(struct.pack("<iI", rate.numerator, rate.denominator), "Rational")
    parts = []
    for part in layers.parts:
        header = part.header | {"framesPerSecond": stored} if "framesPerSecond" in part.header else part.header
        parts.append(Part(header, part.window, part.channels))
    return Layers(tuple(parts), layers.display)


def rate_of(path: Path) -> Fraction | None:
    stored = getattr(_headers(path)[0].get("framesPerSecond"), "data", b"")
    if len(stored) != 8:
        return None
    frames, seconds = struct.unpack("<iI", stored)
    return Fraction(frames, seconds) if frames > 0 and seconds else None


def read_exr(path: Path) -> Picture:
    headers = _headers(path)
    _check(headers, path)
    with _opened(path) as file:
        stored = OpenEXR.File(file, separate_channels=True).parts
    if len(stored) != len(headers):  # The library leaves out a part that it cannot read.
        raise InputError(f"{path} is damaged: some of its pixels cannot be read")
    parts = []
    for header, part in zip(headers, stored, strict=True):
        channels = {name: channel.pixels for name, channel in part.channels.items()}
        parts.append(Part(header, _box(header["dataWindow"]), channels))
    return from_layers(Layers(tuple(parts), _box(headers[0]["displayWindow"])))


def _check(headers: list[dict[str, Any]], path: Path) -> None:
    height, width = around(_box(each[key]) for each in headers for key in ("dataWindow", "displayWindow")).shape
    check_frame_size(width, height, path)
    channels = [channel for each in headers for channel in each["channels"]]
    if len(channels) * width * height > _MOST_SAMPLES:
        raise InputError(f"{path} is past the limit of {_MOST_SAMPLES:,} samples in all its channels")
    if any(each.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile) for each in headers):
        raise InputError(f"{path} holds deep data, which cannot be interpolated: flatten it first")
    if any((each.xSampling, each.ySampling) != (1, 1) for each in channels):
        raise InputError(f"{path} has subsampled channels: save it as RGB")


def extras(path: Path) -> set[str]:
    """What a file holds beside a plain picture."""
    found = set()
    for header in _headers(path):
        found |= {f"the channel {each.name}" for each in header["channels"] if each.name not in [*"RGBAY"]}
        found |= {f"the attribute {key}" for key in header if key not in _STORAGE + _ALWAYS_THERE}
        display = _box(header["displayWindow"])
        if around([display, _box(header["dataWindow"])]) != display:
            found.add("the overscan")
    return found


def encode_exr(picture: Picture) -> bytes:
    """Returns the file, in scan lines, and with a compression that keeps every value."""
    parts = []
    for part in picture.layers.parts if picture.layers else [_plain_part(picture)]:
        left, top, right, bottom = part.window
        header = {key: value for key, value in part.header.items() if key not in _STORAGE}
        header["dataWindow"] = np.array([left, top], np.int32), np.array([right - 1, bottom - 1], np.int32)
        header["type"] = OpenEXR.scanlineimage
        if header["compression"].name.startswith(_LOSSY):
            header["compression"] = OpenEXR.ZIP_COMPRESSION
        channels = {name: np.ascontiguousarray(values) for name, values in part.channels.items()}
        parts.append(OpenEXR.Part(header, channels, header.get("name", "")))
    buffer = io.BytesIO()
    OpenEXR.File(parts).write(buffer)
    content = bytearray(buffer.getvalue())
    _swap_types(content)
    return bytes(content)


def _plain_part(picture: Picture) -> Part:
    picture = picture.in_linear_light()
    values = picture.stored_channels.astype(np.float32)
    height, width, count = values.shape
    if count % 2 == 0 and not picture.is_linear:
        values[..., :-1] *= values[..., -1:]
    channels = dict(zip("YA" if picture.is_grey else "RGBA", np.moveaxis(values, 2, 0), strict=False))
    return Part({"compression": OpenEXR.ZIP_COMPRESSION}, Box(0, 0, width, height), channels)
