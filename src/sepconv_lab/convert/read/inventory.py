"""Everything that a file holds beside its samples. What the input has and the output lacks has been lost."""

import contextlib
import itertools
import re
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.sidedata.sidedata import SideDataContainer

from sepconv_lab.media import images
from sepconv_lab.utils.errors import InputError

# Tags and side data that describe the old file's own encoding, or that a conversion applies to the pixels.
_STALE_TAGS = (
    "encoder", "major_brand", "minor_version", "compatible_brands", "duration", "bps", "number_of_", "_statistics",
    "vendor_id", "alpha_mode", "rotate", "timecode",
)  # fmt: skip
_MUXERS_TAGS = ("handler_name", "software", "variant_bitrate", "isft", "service_provider", "service_name")
_STALE_SIDE_DATA = ("SEI_UNREGISTERED", "PANSCAN", "GOP_TIMECODE", "FILM_GRAIN_PARAMS", "DISPLAYMATRIX")
# A stream's, which its frames repeat or which is stale.
_NOT_OF_THE_STREAM = r"cpb|display ?matrix|stereo ?3d|spherical|mastering|content light|icc|ambient|exif"
_IMAGE_CODING = (
    "jfif", "adobe", "progressi", "loop", "background", "duration", "timestamp", "transparency", "default_image",
    "bbox", "disposal", "blend", "interlace", "compression", "dpi", "resolution", "aspect", "srgb", "gamma",
    "chromaticity", "orientation", "version", "extension",
)  # fmt: skip


@dataclass
class Inventory:
    tags: set[tuple[str, str]] = field(default_factory=set)
    side_data: set[str] = field(default_factory=set)  # By FFmpeg's names.
    chroma_location: str | None = None


def copyable_tags(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE_TAGS)}


def frame_side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    """Not through `frame.side_data`, which ties the frame in a cycle that only the garbage collector frees."""
    try:
        items: Any = SideDataContainer(frame)  # type: ignore[call-arg]
        found = {}
        with contextlib.suppress(IndexError):  # Its length counts kinds, of which a frame may have several items.
            for index in itertools.count():
                found[items[index].type.name] = bytes(items[index])
        return found
    except ValueError as error:  # A kind that is newer than this PyAV.
        return {f"side data number {str(error).split()[0]}": b""}


def lasting_side_data(names: Any) -> set[str]:
    return set(names) - set(_STALE_SIDE_DATA)


def of_container(container: InputContainer, picture: int, streams: Container[int] | None = None) -> Inventory:
    """Of the picture's stream and these others, or of all. PyAV shows a stream's side data only as text."""
    chosen = [each for each in container.streams if streams is None or each.index in streams or each.index == picture]
    tags = [
        tag for each in (container.metadata, *(each.metadata for each in chosen)) for tag in copyable_tags(each).items()
    ]
    found = Inventory(
        {(key.lower(), value) for key, value in tags if key.lower() not in _MUXERS_TAGS and value != "und"}
    )
    for text in re.split(r"\n  Stream #0:", _described(container))[1:]:
        index = int(re.split(r"\D", text, maxsplit=1)[0])
        if index in (each.index for each in chosen):
            names = re.findall(r"^ {6}(\w[^:\n(]*)", text.partition("\n    Side data:\n")[2], re.MULTILINE)
            found.side_data |= {each.strip() for each in names if not re.match(_NOT_OF_THE_STREAM, each.lower())}
        if index == picture and (
            place := re.search(r"[(, ](left|center|(top|bottom)(left)?)\)", text.partition("\n")[0])
        ):
            found.chroma_location = place[1]
    return found


def _described(container: Any) -> str:
    before = av.logging.get_level()
    av.logging.set_level(av.logging.VERBOSE)
    av.logging.set_libav_level(av.logging.VERBOSE)
    try:
        return container.dumps_format()
    finally:
        av.logging.set_level(before)
        av.logging.set_libav_level(av.logging.INFO)


def of_image(path: Path) -> Inventory:
    """As far as Pillow or OpenEXR reads it."""
    if path.suffix.lower() == ".exr":
        from sepconv_lab.media import exr

        return Inventory(side_data=exr.extras(path))
    with contextlib.suppress(InputError), images.opened(path) as image:
        names = {str(key).lower() for key, value in image.info.items() if value}
        return Inventory(side_data={each for each in names if not each.startswith(_IMAGE_CODING)})
    return Inventory()
