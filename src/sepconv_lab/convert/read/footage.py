"""Footage as every reader hands it on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from sepconv_lab.convert.read.damage import Damage
from sepconv_lab.convert.read.source import VideoSource
from sepconv_lab.convert.timeline import Excerpt, Timed, format_time
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.utils.errors import InputError

LOOKED_AT_FRAMES = 12  # At one place, to tell how a video is scanned.

Frames = Iterator[Timed[Native]]
Reader = Callable[[Fraction], Frames]  # The frames from a time on, and perhaps some before it.


@dataclass(frozen=True)
class Footage:
    """Its times are the source's own, less `zero`."""

    frames: Reader
    first: Native
    first_time: Fraction
    zero: Fraction
    rate: Fraction  # The usual one; each frame has its own time.
    count: int | None  # Neither this nor the duration is known of a pipe.
    duration: Fraction | None
    damage: Damage
    has_transparency: bool = False
    plays: int | None = None  # Of an animated image, where 0 is for ever.
    suffix: str = ""  # Of the files, if they are images.
    video_source: VideoSource | None = None  # Where sound, subtitles and metadata are.
    sample_aspect: Fraction = Fraction(1)
    side_data: dict[str, bytes] = field(default_factory=dict)  # By FFmpeg's names.
    transfer_tags: tuple[int, int] = (colour.UNTAGGED, colour.UNTAGGED)  # Primaries and transfer function.
    chroma_location: str | None = None
    image_metadata: dict[str, bytes] = field(default_factory=dict)  # Of an animated image, by Pillow's names.
    top_field_first: bool | None = None  # As marked, if the frames are marked as interlaced.


def begin(read: Reader, excerpt: Excerpt, rate: Fraction, name: object) -> tuple[Reader, Timed[Native], Fraction]:
    """A reader of the excerpt alone, its first frame, and the source's time that becomes zero."""
    first = next(excerpt.of(read(excerpt.start), 1 / rate), None)
    if first is None and (excerpt.start or excerpt.end):
        raise InputError(
            f"{name} has no frames from {format_time(excerpt.start)} on"
            + (f" and before {format_time(excerpt.end)}" if excerpt.end else "")
        )
    if first is None:
        raise InputError(f"{name} has no frames that can be decoded")
    zero = first.time if excerpt.start else Fraction(0)

    def frames(since: Fraction) -> Frames:
        found = excerpt.of(read(since + zero if since > 0 else excerpt.start), 1 / rate)
        return (Timed(each.frame, each.time - zero, each.duration) for each in found)

    return frames, Timed(first.frame, first.time - zero, first.duration), zero


def check_same_size(first: tuple[int, int], other: tuple[int, int], first_name: object, other_name: object) -> None:
    if first != other:
        raise InputError(
            f"frames differ in size: {first_name} is {first[0]}x{first[1]}, and {other_name} is {other[0]}x{other[1]}"
        )
