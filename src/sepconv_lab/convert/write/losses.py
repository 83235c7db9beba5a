"""Reads the output back, and names all that the input had and it lacks, of whatever kind."""

import io
import itertools
import logging
from pathlib import Path
from typing import Any, BinaryIO

import av

from sepconv_lab.convert.read import inventory
from sepconv_lab.convert.read.inventory import Inventory
from sepconv_lab.media.video import open_video
from sepconv_lab.utils.errors import InputError

_HEAD_BYTES = 64 << 20
_REWRITTEN_TAGS = ("creation_time", "date", "language", "location", "track", "disc")  # Muxers respell their values.
_NAMES = {
    "A53_CC": "closed captions (H.264 and HEVC keep them)",
    "AFD": "the active format description",
    "CONTENT_LIGHT_LEVEL": "HDR10's light levels",
    "MASTERING_DISPLAY_METADATA": "HDR10's mastering display",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DOVI_RPU_BUFFER": "Dolby Vision metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DOVI configuration record": "the Dolby Vision configuration (without it, profile 5 shows wrong colours)",
    "Frame Cropping": "the crop that players apply (they will show the whole coded picture)",
    "ICC_PROFILE": "the colour profile",
    "icc_profile": "the colour profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
}
_ANNOUNCED = {"STEREO3D", "SPHERICAL"}  # `metadata.warn_of_lost_tags` says so before any work is done.

logger = logging.getLogger(__name__)


class Recorded:
    """A pipe, whose start is kept so that it can be read back."""

    def __init__(self, pipe: BinaryIO) -> None:
        self.pipe, self.head = pipe, io.BytesIO()

    def write(self, data: Any) -> int:
        if self.head.tell() < _HEAD_BYTES:
            self.head.write(data)
        return self.pipe.write(data)


def of_video(path: Path, head: io.BytesIO | None = None) -> Inventory:
    found = Inventory()
    try:
        with open_video(path, head and io.BytesIO(head.getvalue())) as (container, stream):
            found = inventory.of_container(container, stream.index)
            frames = list(map(inventory.frame_side_data, itertools.islice(container.decode(stream), 2)))
    except (InputError, av.FFmpegError):  # An encoder may have no decoder here.
        return found
    # A source frame may bring its own along, which is of no use if the new frames have none.
    changing = ("DYNAMIC", "DOVI")
    found.side_data |= {
        name for each in frames[:1] for name in each if name in frames[-1] or not name.startswith(changing)
    }
    return found


def warn_of_losses(source: Inventory, output: Inventory, name: object) -> None:
    values, keys = {value for _, value in output.tags}, {key for key, _ in output.tags}
    tags = {
        key
        for key, value in source.tags
        if value not in values and not (key.startswith(_REWRITTEN_TAGS) and key in keys)
    }
    kept = {_NAMES.get(each, each) for each in output.side_data}
    lost = sorted({_NAMES.get(each, each) for each in source.side_data - _ANNOUNCED} - kept)
    lost += [f"the tag{'s' * (len(tags) > 1)} {', '.join(sorted(tags))}"] * bool(tags)
    # Players take `left` where a file names none.
    if source.chroma_location not in (None, output.chroma_location or "left"):
        lost.append(f"the chroma location ({source.chroma_location})")
    if lost:
        logger.warning("%s does not keep these parts of the input: %s", name, "; ".join(lost))
