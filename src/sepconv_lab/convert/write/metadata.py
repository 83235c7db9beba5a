"""What a file says about itself: tags, chapters, its timecode, and how a player must show it."""

import logging
import re
import struct
from fractions import Fraction
from typing import Any

from av.container import OutputContainer

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.convert.read.inventory import copyable_tags

_MP4_TAGS = {
    "title",
    "artist",
    "album_artist",
    "album",
    "composer",
    "date",
    "comment",
    "genre",
    "copyright",
    "description",
    "synopsis",
    "show",
    "episode_id",
    "network",
    "grouping",
    "lyrics",
    "track",
    "disc",
    "location",
    "creation_time",
    "keywords",
}

# Matroska's names for FFmpeg's numbers: with the left eye first, and with the right.
_STEREO_MODES = {
    1: ("left_right", "right_left"),
    2: ("top_bottom", "bottom_top"),
    4: ("checkerboard_lr", "checkerboard_rl"),
    6: ("row_interleaved_lr", "row_interleaved_rl"),
    7: ("col_interleaved_lr", "col_interleaved_rl"),
}
_HDR_TRANSFERS = (16, 18)  # PQ and HLG.

logger = logging.getLogger(__name__)


def _stereo_mode(footage: Footage) -> str | None:
    kind, flags = struct.unpack_from("=2i", footage.side_data.get("STEREO3D", bytes(8)))
    return _STEREO_MODES[kind][flags & 1] if kind in _STEREO_MODES else None


def warn_of_lost_tags(footage: Footage, kind: str, encoder: str = "") -> None:
    """`kind` is a container, or a kind of image."""
    if _stereo_mode(footage) and kind not in ("matroska", "webm"):
        logger.warning("the 3-D tag of the file is not kept in %s, so players may show it flat: .mkv keeps it", kind)
    if "SPHERICAL" in footage.side_data:
        logger.warning("the 360-degree tag is not kept, so players will show it flat until it is tagged again")
    if footage.transfer_tags[1] in _HDR_TRANSFERS and encoder in ("", "gif", "apng", "png", "mjpeg", "rawvideo"):
        logger.warning("the HDR tags are not kept in %s, so the colours will look washed out: .mp4 keeps them", kind)


def copy_metadata(footage: Footage, output: OutputContainer, picture: Any, stretch: Fraction, rate: Fraction) -> None:
    assert footage.video_source is not None
    kind = output.format.name
    with footage.video_source.open() as clock:
        output.metadata.update(copyable_tags(clock.container.metadata))
        picture.metadata.update(copyable_tags(clock.video.metadata))
        holders = (clock.container, *clock.container.streams)
        timecode = next(
            (value for each in holders for key, value in each.metadata.items() if key.lower() == "timecode"), None
        )
        chapters, zero = clock.container.chapters(), footage.zero + Fraction(clock.origin)
    if (mode := _stereo_mode(footage)) and kind in ("matroska", "webm"):
        picture.metadata.setdefault("stereo_mode", mode)
    if timecode and (moved := _timecode_at(timecode, footage.zero, footage.rate, rate)):
        picture.metadata["timecode"] = moved
    end = footage.video_source.excerpt.end
    for chapter in chapters:
        tick = chapter["time_base"] or 1
        last = float("inf") if end is None else float((end - footage.zero) / tick)
        times = (min(max(float(time - zero / tick), 0.0), last) for time in (chapter["start"], chapter["end"]))
        chapter["start"], chapter["end"] = (round(time * stretch) for time in times)
    if footage.zero or end:
        chapters = [chapter for chapter in chapters if chapter["end"] > chapter["start"]]
    if chapters and kind not in ("mp4", "mov", "matroska", "webm", "nut"):
        logger.warning("chapters are dropped, because %s cannot hold them", kind)
    output.set_chapters(chapters)
    if kind in ("mp4", "mov") and any(
        "." in key or (key.islower() and key not in _MP4_TAGS and "-" not in key) for key in output.metadata
    ):
        output.container_options["movflags"] += "+use_metadata_tags"  # The only way to keep other keys.


def _timecode_at(timecode: str, offset: Fraction, source_rate: Fraction, rate: Fraction) -> str | None:
    """The label of the frame `offset` seconds in, with its last field counted at the new rate."""
    if not (found := re.fullmatch(r"(\d+):(\d\d):(\d\d)([:;.])(\d+)", timecode)):
        return None
    hours, minutes, seconds, frames = map(int, found.group(1, 2, 3, 5))
    before, after = max(round(source_rate), 1), max(round(rate), 1)
    dropped = before // 15 if found[4] != ":" and before % 30 == 0 else 0  # Labels skipped in nine minutes of ten.
    minutes += 60 * hours
    count = (
        (60 * minutes + seconds) * before + frames - dropped * (minutes - minutes // 10) + round(offset * source_rate)
    )
    tens, rest = divmod(count, 600 * before - 9 * dropped)
    count += dropped * (9 * tens + max(rest - dropped, 0) // (60 * before - dropped))
    seconds, frames = divmod(count, before)
    mark = ";" if dropped and after % 30 == 0 else ":"
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{frames * after // before:02}"
