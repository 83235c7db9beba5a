"""Sound, subtitles and attachments: copied if the container allows, else transcoded, else dropped with a reason."""

import contextlib
import io
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial
from typing import Any, cast

import av
from av.container import OutputContainer
from av.format import Flags
from av.stream import Disposition

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.convert.read.inventory import copyable_tags
from sepconv_lab.convert.read.probe import SOUND_TOLERANCE
from sepconv_lab.convert.write import sound
from sepconv_lab.convert.write.subtitles import Flattener

Track = Callable[[Any], Iterable[Any]]  # From a source packet, or None at the end, to the output's packets.

# FFmpeg will put more than these in an MP4, PCM included, but players will not play it.
_MP4_AUDIO = ("aac", "mp3", "ac3", "eac3", "alac", "opus", "flac")
_TEXT_SUBTITLES = ("subrip", "srt", "ass", "ssa", "mov_text", "webvtt", "text")
_SUBTITLE_ENCODERS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "ass", "webm": "webvtt"}
_SILENT = ("gif", "apng", "yuv4mpegpipe")
_READ_AHEAD_SECONDS = 1  # Files hold sound a little before or after its picture.
_LATE_START = 0.01  # In seconds.

logger = logging.getLogger(__name__)


class Tracks:
    """Everything beside the picture, fed to the muxer in step with it."""

    def __init__(
        self,
        footage: Footage,
        output: OutputContainer,
        stretch: Fraction,
        keeps_sound: bool,
        stack: contextlib.ExitStack,
    ) -> None:
        assert footage.video_source is not None
        self.footage, self.video_source, self.output, self.stretch = footage, footage.video_source, output, stretch
        end = self.video_source.excerpt.end
        self.length = None if end is None else footage.first_time + (footage.duration or end - footage.zero)
        with self.video_source.open() as clock:
            # A line may have come on screen long before the start.
            reads_all = bool(clock.container.streams.subtitles) and not clock.may_jump
        self.clock = stack.enter_context(self.video_source.open(Fraction(0) if reads_all else None))
        self.has_edit_list = output.format.name in ("mp4", "mov")
        self.packets = self._piped() if self.video_source.piped else self.clock.packets()
        self.tracks: dict[int, Track] = {}
        self.last_stamps: dict[int, int] = {}
        for stream in self.clock.container.streams:
            if stream.index != self.clock.video.index and (keeps_sound or stream.type != "audio"):
                self._add(stream)
        self.video_source.wants_other_packets = bool(self.tracks)

    def _piped(self) -> Iterator[Any]:
        """What the picture's reader has put aside so far, and None when that has run out."""
        while True:
            yield self.video_source.other_packets.popleft() if self.video_source.other_packets else None

    def mux_until(self, time: Fraction | None) -> None:
        """In the output's time. None is to the end."""
        limit = self.length if time is None else time / self.stretch
        until = (
            float("inf")
            if limit is None
            else float(limit + self.footage.zero) + _READ_AHEAD_SECONDS * (1 + 2 * (time is None))
        )
        while self.tracks and (self.video_source.piped or self.clock.shown_until <= until):
            if (packet := next(self.packets, None)) is None:
                break
            if track := self.tracks.get(packet.stream.index):
                self._mux(track(packet))
        for track in self.tracks.values() if time is None else ():
            self._mux(track(None))

    def _add(self, stream: Any) -> None:
        kind = self.output.format.name
        is_made_again = stream.metadata.get("handler_name") == "SubtitleHandler" and self.clock.container.chapters()
        if stream.type == "data" and (
            is_made_again or ("timecode" in stream.metadata and kind in ("mov", "mp4", "matroska"))
        ):
            return  # MP4's own copy of the chapters or of the timecode, which `metadata` carries.
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else stream.type
        name = f"{'cover art' if _is_cover(stream) else stream.type} track {stream.index} ({codec})"
        is_sound = stream.type == "audio" and stream.codec_context and stream.rate and kind not in _SILENT
        reason = self._reason_to_transcode(stream, codec) if is_sound else None
        added: Any
        if reason:
            added = sound.add_encoder(self.output, stream)
            level = logging.INFO if self.stretch != 1 else logging.WARNING
            logger.log(level, "%s is transcoded to %s, because %s", name, added.codec_context.name, reason)
            transcoder = sound.Transcoder(stream, added, self.stretch, self.length, self.footage.damage)
            self.tracks[stream.index] = partial(self._transcoded_sound, transcoder)
        elif _is_cover(stream) and kind == "matroska" and (picture := self._cover(stream)):
            file, suffix = stream.metadata.get("filename"), "jpg" if codec == "mjpeg" else codec
            mime_type = stream.metadata.get("mimetype", f"image/{suffix.replace('jpg', 'jpeg')}")
            added = self.output.add_attachment(file or f"cover.{suffix}", mime_type, picture)
        elif _can_copy(stream, codec, kind):
            added = self.output.add_stream_from_template(stream, opaque=True)
            if kind == "avi" and codec in ("ac3", "mp3"):
                added.codec_context.options = {"block_align": "0"}  # Or AVI counts time in blocks, and not in frames.
                added.codec_context.open()
            self.tracks |= {} if stream.type == "attachment" else {stream.index: partial(self._copied, added)}
        elif codec in _TEXT_SUBTITLES and kind in _SUBTITLE_ENCODERS:
            added = self.output.add_stream(_SUBTITLE_ENCODERS[kind])
            added.time_base = added.codec_context.time_base = Fraction(1, 1000)
            stream.codec_context.open(strict=False)
            added.codec_context.subtitle_header = stream.codec_context.subtitle_header
            track: Track = partial(self._transcoded_subtitle, added)
            self.tracks[stream.index] = partial(_flattened, track, Flattener()) if self.has_edit_list else track
        else:
            is_picture = stream.type == "video" and not _is_cover(stream)
            reason = "only one picture track is converted" if is_picture else f"it cannot be carried into {kind}"
            logger.warning("%s is dropped, because %s", name, reason)
            return
        self.video_source.kept_streams.add(stream.index)
        added.metadata.update(copyable_tags(stream.metadata))
        added.disposition = stream.disposition.value

    def _cover(self, stream: Any) -> bytes | None:
        """Cover art comes before all other packets."""
        with self.video_source.open() as clock:
            packets = list(self.video_source.other_packets) if self.video_source.piped else clock.packets()
            first = itertools.islice(packets, len(clock.container.streams))
            return next((bytes(each) for each in first if each.stream.index == stream.index), None)

    def _reason_to_transcode(self, stream: Any, codec: str) -> str | None:
        kind = self.output.format.name
        start = float((stream.start_time or 0) * stream.time_base) - self.clock.origin
        if self.stretch != 1:
            return "it is slowed down"
        if stream.index in self.video_source.found.uneven_sound:
            return "it has gaps, joins or changes of layout"
        found, excerpt = self.video_source.found, self.video_source.excerpt
        is_cut = excerpt.end is not None or (self.footage.zero and not self.has_edit_list)
        if is_cut and found.longest_packets.get(stream.index, 0) > 2 * SOUND_TOLERANCE:
            return "its packets are too long to cut between"
        if stream.index in found.starts_mid_packet and not self.has_edit_list:
            return f"{kind} cannot hide the start of its first packet"
        is_piped = getattr(self.output, "file", None) is not None
        if is_piped and codec == "aac" and not stream.codec_context.extradata and kind != "mpegts":
            return "a pipe's header needs its settings before they are known"
        if kind == "avi" and (self.footage.zero or abs(start) > _LATE_START):
            return "avi cannot say when it starts"
        return None if _can_copy(stream, codec, kind) else f"players do not expect it in {kind}"

    def _from_zero(self, packet: Any) -> Any:
        if packet is not None and packet.pts is not None:
            packet.pts = packet.dts = packet.pts - round(self.footage.zero / packet.time_base)
        return packet

    def _retimed(self, packet: Any) -> bool:
        """False if it lies outside the excerpt, or is hidden by the source's edit list."""
        if packet is None or packet.pts is None or _is_cover(packet.stream):
            return packet is not None
        start, tick = self._from_zero(packet).pts * packet.time_base, packet.time_base
        end = start + (packet.duration or 0) * tick
        if packet.stream.type == "audio":
            # Without an edit list, a muxer delays all tracks until none starts before zero.
            is_hidden = (self.footage.zero and end <= 0) if self.has_edit_list else start < -SOUND_TOLERANCE
            is_late = self.length and start >= self.length - min(end - start, 2 * SOUND_TOLERANCE) / 2
            if is_hidden or is_late or (packet.is_discard and start > 0):
                return False
        elif (self.footage.zero and end <= 0) or (self.length and start >= self.length):
            return False
        else:
            start, end = max(start, 0), min(end, self.length or end)
        packet.pts = packet.dts = round(start * self.stretch / tick)
        packet.duration = round(max(end - start, 0) * self.stretch / tick)
        return True

    def _mux(self, packets: Iterable[Any]) -> None:
        """Muxers refuse times that go back, and most those that stand still. Only the output's own tick is added."""
        step = 0 if self.output.format.flags & cast(int, Flags.ts_nonstrict.value) else 1
        for packet in packets:
            if packet.pts is not None and not _is_cover(stream := packet.stream):
                scale = packet.time_base / stream.time_base
                stamp = max(round(packet.pts * scale), self.last_stamps.get(stream.index, -(2**62)) + step)
                packet.pts = packet.dts = self.last_stamps[stream.index] = stamp
                packet.duration, packet.time_base = round((packet.duration or 0) * scale), stream.time_base
            self.output.mux(packet)

    def _copied(self, added: Any, packet: Any) -> Iterator[Any]:
        if self._retimed(packet):
            packet.stream = added
            yield packet

    def _transcoded_sound(self, transcoder: sound.Transcoder, packet: Any) -> Iterable[Any]:
        packet = self._from_zero(packet)
        has_time = packet is not None and packet.pts is not None
        is_long_before = has_time and (packet.pts + (packet.duration or 0)) * packet.time_base < -_READ_AHEAD_SECONDS
        return () if is_long_before else transcoder.push(packet)

    def _transcoded_subtitle(self, added: Any, packet: Any) -> Iterator[Any]:
        try:
            subtitle = packet.stream.codec_context.decode2(packet) if self._retimed(packet) else None
        except av.FFmpegError:
            self.footage.damage.note(self.clock.shown_until, "a subtitle cannot be decoded")
            return
        if subtitle is not None and len(subtitle):
            encoded = added.codec_context.encode_subtitle(subtitle)
            encoded.stream = added
            encoded.pts = encoded.dts = packet.pts
            encoded.duration, encoded.time_base = packet.duration, packet.time_base
            yield encoded


def _flattened(track: Track, flattener: Flattener, packet: Any) -> Iterator[Any]:
    for each in [None] if packet is None else track(packet):
        yield from flattener.push(each)


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def _can_copy(stream: Any, codec: str, kind: str) -> bool:
    if stream.type == "attachment":
        return kind == "matroska"
    if stream.type == "video":
        return _is_cover(stream) and kind == "mp4" and codec in ("mjpeg", "png")
    if (
        stream.codec_context is None
        or kind in _SILENT
        or (stream.type == "audio" and kind == "mp4" and codec not in _MP4_AUDIO)
    ):
        return False
    if kind == "mpegts":  # It accepts anything, as private data that nothing can play.
        return codec in ("aac", "mp2", "mp3", "ac3", "eac3", "dts", "opus", "dvb_subtitle")
    try:  # Only the muxer knows for sure.
        with av.open(io.BytesIO(), "w", format=kind) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True
