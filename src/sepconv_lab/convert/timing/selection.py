"""Decides which source frames count, at what times, and between which of them anything is made."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from sepconv_lab.convert.background import Colour, composite
from sepconv_lab.convert.read.footage import Footage, Frames
from sepconv_lab.convert.timeline import Timed, intervals
from sepconv_lab.convert.timing import interlacing, repeats
from sepconv_lab.media.colour import Native

Step = tuple[Timed[Native], Native | None]  # A frame until the next one's time, and that one, or None to hold it.

# A frame that stays this long, in both usual frames and seconds, is a pause in a recording rather than slow motion.
_PAUSE_FRAMES, _PAUSE_SECONDS = 5, Fraction(3, 10)


@dataclass(frozen=True)
class Choices:
    background: Colour | None = None  # None keeps alpha.
    deinterlace: bool = False
    dedup: bool = False
    loop: bool = False
    holds_pauses: bool = True
    may_be_fields: bool = True  # Or else the user has said that it is not.


class Chooser:
    def __init__(self, footage: Footage, choices: Choices) -> None:
        self.footage, self.choices = footage, choices
        # With both, film comes out in whole frames, whose times are late by up to one of them.
        self.rate = footage.rate * (2 if choices.deinterlace and not choices.dedup else 1)
        self.repeats, self.fields = repeats.Finder(self.rate), interlacing.FieldCounter()

    @property
    def pause(self) -> Fraction:
        longest_run = repeats.longest_run(self.rate) if self.choices.dedup else 0
        return max(_PAUSE_FRAMES / self.rate, _PAUSE_SECONDS) + longest_run

    @property
    def lead(self) -> Fraction:
        """How much earlier to start reading, for the same choices and neighbours as if it had never stopped."""
        return 3 / self.footage.rate + 2 * self.pause + (repeats.reach(self.rate) if self.choices.dedup else 0)

    def _pictures(self, since: Fraction) -> Frames:
        frames, background = self.footage.frames(since), self.choices.background
        frames = frames if self.choices.deinterlace and self.choices.dedup else self.fields.watch(frames)
        if background is not None:
            frames = (Timed(composite(each.frame, background), each.time, each.duration) for each in frames)
        return (
            interlacing.deinterlaced(frames, self.footage, self.choices.dedup) if self.choices.deinterlace else frames
        )

    def steps(self, since: Fraction, output_rate: Fraction) -> Iterator[Step]:
        """Yields the steps from a little before a time. `output_rate` is in frames for each second of the source."""
        begin = max(since - self.lead, Fraction(0))
        first = next(self._pictures(Fraction(0))).frame if self.choices.loop and begin else None
        frames = self._pictures(begin)
        grid = repeats.Grid(self.footage.first_time, output_rate)
        frames = self.repeats.drop(frames, grid) if self.choices.dedup else self.repeats.watch(frames)
        for current, following in intervals(frames):
            first = current.frame if first is None and self.choices.loop else first
            is_pause = self.choices.holds_pauses and current.duration > self.pause
            yield current, None if is_pause else first if following is None else following

    def hints(self) -> Iterator[str]:
        """For what the pictures suggest, and the file does not say."""
        choices, fields = self.choices, self.fields
        if choices.may_be_fields and fields.looks_like_film and (fields.looks_interlaced or not choices.dedup):
            yield "this looks like film on video (telecine), so motion is uneven: add --deinterlace --dedup"
        elif choices.may_be_fields and fields.looks_interlaced and not choices.deinterlace:
            yield "the picture looks interlaced, with combed edges where it moves: add --deinterlace"
        if not choices.dedup and self.repeats.are_many:
            yield f"{self.repeats.share:.0%} of the frames repeat the one before, so motion is uneven: add --dedup"
        if choices.dedup and not self.repeats.repeated and not self.repeats.has_retimed:
            yield "no repeated frames were found. A figure that repeats over a moving background is not found"
