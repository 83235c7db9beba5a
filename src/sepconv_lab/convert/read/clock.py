"""The one place where time is repaired. Every packet and frame of a video passes through it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition

from sepconv_lab.convert.read.damage import Damage
from sepconv_lab.utils.errors import first_line

# In seconds. In a format whose clock may jump, a longer gap is a jump, as it is to FFmpeg's program.
_LONGEST_GAP = 10.0
_SOUND_SLACK, _LONGEST_WAIT = 0.5, 2.0
_MOST_ERRORS_IN_A_ROW = 100
_DECODING_ORDER_ONLY = ("avi", "asf")  # FFmpeg makes up these formats' presentation times, and gets B-frames wrong.


@dataclass
class _Sound:
    offset: float
    expected: float | None = None


class Clock:
    """Gives packets times that start near zero and never go back. Where the picture's clock jumps, all follow."""

    def __init__(self, container: InputContainer, video: av.VideoStream, damage: Damage) -> None:
        self.container, self.video, self.damage = container, video, damage
        self.step = 1 / float(video.guessed_rate or video.average_rate or 25)
        self.may_jump = bool(container.format.flags & cast(int, Flags.ts_discont.value))
        self.has_own_order = container.format.name not in _DECODING_ORDER_ONLY
        start = (container.start_time or 0) / av.time_base
        picture_start = start if video.start_time is None else float(video.start_time * (video.time_base or 0))
        # A sound encoder's lead-in starts before zero, and stays there. A clock that is about to wrap does too.
        self.origin = start if self.may_jump else min(max(start, 0), picture_start)
        self.picture_start = picture_start - self.origin
        self.offset = self.earlier_offset = -self.origin
        self.jumps, self.is_reordered = 0, False
        self.last_decoded: float | None = None
        self.shown_until = 0.0
        self._last_length = self.step
        self._last_shown: float | None = None
        self._sounds: dict[int, _Sound] = {}
        self._waiting = deque[Any]()  # Sound that jumped before the picture did.

    def packets(self) -> Iterator[Any]:
        waiting_since = 0.0
        for packet in self._demux():
            kind, jumps = packet.stream.type, self.jumps
            if packet.stream.index == self.video.index:
                self._time_picture(packet)
                if self._waiting and (self.jumps > jumps or self.shown_until > waiting_since + _LONGEST_WAIT):
                    yield from self._release()
            elif packet.pts is None or packet.stream.disposition & Disposition.attached_pic:
                pass
            elif kind != "audio":
                _shift(packet, self.offset)
            elif self._waiting or not self._time_sound(packet, insist=False):
                waiting_since = waiting_since if self._waiting else self.shown_until
                self._waiting.append(packet)
                continue
            yield packet
        yield from self._release()

    def _demux(self) -> Iterator[Any]:
        errors = 0
        while errors < _MOST_ERRORS_IN_A_ROW:
            try:
                for packet in self.container.demux():
                    if packet.size:
                        errors = 0
                        yield packet
                return
            except av.FFmpegError as error:
                errors += 1
                self.damage.note(self.shown_until, first_line(error))

    def _time_picture(self, packet: Any) -> None:
        tick = float(packet.time_base)
        if not self.has_own_order or (packet.pts is None and not self.is_reordered):
            packet.pts = packet.dts
        if packet.pts is None and packet.dts is None and not self.is_reordered:  # A raw stream.
            packet.pts = packet.dts = round((self.shown_until - self.offset) / tick)
        if packet.dts is not None and self.last_decoded is not None:
            change = packet.dts * tick + self.offset - self.last_decoded
            if change < -self.step / 2 or (self.may_jump and change > _LONGEST_GAP):
                self.earlier_offset, self.jumps = self.offset, self.jumps + 1
                # At a splice the new piece follows the last frame shown. Within a group of frames, decoding goes on.
                self.offset = decodes_on = self.last_decoded + self._last_length - packet.dts * tick
                if packet.is_keyframe and packet.pts is not None:
                    follows = self.shown_until - packet.pts * tick
                    # With reordering, frames that come after a keyframe may be shown before it, and need room.
                    self.offset = max(follows, decodes_on) if self.is_reordered else follows
        _shift(packet, self.offset)
        self._last_length = (packet.duration or 0) * tick or self.step
        self.last_decoded = self.last_decoded if packet.dts is None else packet.dts * tick
        if packet.pts is not None:
            shown = packet.pts * tick
            self.is_reordered |= self._last_shown is not None and shown < self._last_shown
            self._last_shown, self.shown_until = shown, max(self.shown_until, shown + self._last_length)

    def _time_sound(self, packet: Any, insist: bool) -> bool:
        """False if its clock has jumped, and the picture's has not yet."""
        sound, tick = self._sounds.setdefault(packet.stream.index, _Sound(self.offset)), float(packet.time_base)
        if (expected := sound.expected) is not None:

            def distance(offset: float) -> float:
                return abs(packet.pts * tick + offset - expected)

            # Sound lags in the file, so some from before a jump comes after it.
            is_from_before = distance(sound.offset) < min(0.002, distance(self.offset))
            if not is_from_before and distance(self.offset) < distance(sound.offset) + _SOUND_SLACK:
                sound.offset = self.offset
            change = packet.pts * tick + sound.offset - expected
            if change < -_SOUND_SLACK or (self.may_jump and change > _LONGEST_GAP):
                if not insist:
                    return False
                is_in_step = abs(packet.pts * tick + self.offset - self.shown_until) < _LONGEST_GAP and self.jumps
                sound.offset = self.offset if is_in_step else sound.offset - change
        _shift(packet, sound.offset)
        sound.expected = (packet.pts + (packet.duration or 0)) * tick
        return True

    def _release(self) -> Iterator[Any]:
        while self._waiting:
            self._time_sound(packet := self._waiting.popleft(), insist=True)
            yield packet


def _shift(packet: Any, seconds: float) -> None:
    if ticks := round(seconds / packet.time_base):
        packet.pts = None if packet.pts is None else packet.pts + ticks
        packet.dts = None if packet.dts is None else packet.dts + ticks


class FrameTimes:
    """Decoded frames' times: rising, and on the frame rate's grid where they were only rounded off it."""

    def __init__(self, clock: Clock, rate: Fraction) -> None:
        self.clock, self.rate, self.tick = clock, rate, Fraction(clock.video.time_base or 0)
        self.grid_start = round(clock.picture_start / self.tick) * self.tick if self.tick else Fraction(0)
        self.in_the_decoder = deque[tuple[int | None, int | None]](maxlen=64)
        self.last: tuple[Fraction, Fraction] | None = None

    def sent(self, packet: Any) -> None:
        if not packet.is_discard:
            self.in_the_decoder.append((packet.pts, packet.duration))

    def of(self, frame: av.VideoFrame, reorder_depth: int) -> tuple[Fraction, Fraction]:
        """Its time and duration."""
        stamp, ticks = frame.pts, frame.duration
        if reorder_depth and not self.clock.is_reordered and self.in_the_decoder:
            # The file has times in decoding order, so they go to the frames in the order that those come out.
            while len(self.in_the_decoder) > reorder_depth + 1:  # Those of frames that were lost.
                self.in_the_decoder.popleft()
            stamp, ticks = self.in_the_decoder.popleft()  # type: ignore[assignment]
        time = sum(self.last or (), Fraction(0))
        if stamp is not None:
            time = self.grid_start + snapped(stamp * self.tick - self.grid_start, self.rate, self.tick)
        if self.last and time <= self.last[0]:
            time = self.last[0] + 1 / self.rate / 2
        self.last = time, snapped((ticks or 0) * self.tick, self.rate, self.tick) or 1 / self.rate
        return self.last


def snapped(length: Fraction, rate: Fraction, tick: Fraction) -> Fraction:
    """Matroska rounds times to milliseconds. This undoes that, and leaves truly uneven times alone."""
    on_grid = round(length * rate) / rate
    return on_grid if abs(on_grid - length) <= min(tick, 1 / rate / 4) else length
