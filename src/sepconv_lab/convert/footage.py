"""Footage as every reader hands it on."""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING

from sepconv_lab.convert.timeline import Timed, clock_face
from sepconv_lab.errors import InputError
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native

if TYPE_CHECKING:
    from sepconv_lab.convert.read_video import Reel

Frames = Iterator[Timed[Native]]
Reader = Callable[[Fraction], Frames]  # The frames from a time on, and perhaps some before it.

_MOST_WARNINGS = 5

logger = logging.getLogger(__name__)


@dataclass
class Damage:
    """What a player would get past. Each second of it counts once, however often it is read."""

    name: str
    seconds: set[int] = field(default_factory=set)

    def note(self, time: float, what: str) -> None:
        if (second := round(time)) not in self.seconds:
            self.seconds.add(second)
            if len(self.seconds) <= _MOST_WARNINGS:
                logger.warning("%s is damaged at %s: %s", self.name, clock_face(time), what)


@dataclass(frozen=True)
class Excerpt:
    start: Fraction = Fraction(0)
    end: Fraction | None = None

    def of(self, frames: Frames, step: Fraction) -> Frames:
        """A frame that began earlier belongs only if it lingers, as in a screen recording's pause."""
        for each in itertools.takewhile(lambda each: self.end is None or each.time < self.end, frames):
            end = each.time + each.duration
            if not self.start or each.time >= self.start or end > self.start + step:
                time = max(each.time, self.start) if self.start else each.time
                is_cut_short = self.end is not None and end > self.end + step
                yield Timed(each.frame, time, (self.end if is_cut_short and self.end else end) - time)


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
    is_see_through: bool = False
    plays: int | None = None  # Of an animated image, where 0 is for ever.
    suffix: str = ""  # Of the files, if they are images.
    reel: "Reel | None" = None  # Where sound, subtitles and metadata are.
    pixel_shape: Fraction = Fraction(1)
    side_data: dict[str, bytes] = field(default_factory=dict)  # By FFmpeg's names.
    transfer_tags: tuple[int, int] = (colour.UNTAGGED, colour.UNTAGGED)  # Primaries and transfer function.
    top_field_first: bool | None = None  # As marked, if the frames are marked as interlaced.


def begin(read: Reader, excerpt: Excerpt, rate: Fraction, name: object) -> tuple[Reader, Timed[Native], Fraction]:
    """A reader of the excerpt alone, its first frame, and the source's time that becomes zero."""
    first = next(excerpt.of(read(excerpt.start), 1 / rate), None)
    if first is None and (excerpt.start or excerpt.end):
        raise InputError(
            f"{name} has no frames from {clock_face(excerpt.start)} on"
            + (f" and before {clock_face(excerpt.end)}" if excerpt.end else "")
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
