"""Reads a video or a GIF, from a file or a pipe."""

import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
from av.video.reformatter import VideoReformatter

from sepconv_lab.convert.read import inventory
from sepconv_lab.convert.read.clock import Clock, FrameTimes
from sepconv_lab.convert.read.damage import Damage
from sepconv_lab.convert.read.footage import LOOKED_AT_FRAMES, Footage, Frames, begin
from sepconv_lab.convert.read.probe import Probe, is_truncated, probe
from sepconv_lab.convert.read.source import VideoSource
from sepconv_lab.convert.timeline import Excerpt, Timed, format_time
from sepconv_lab.media import colour, images
from sepconv_lab.media.video import open_video
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_FRAME_PIXELS, check_frame_size

_MOST_HELD_PACKETS = 2000
_FRAMES_SEARCHED_FOR_ALPHA, _GIF_FRAMES_SEARCHED = 50, 1000
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own ignore it.
_TOP_FIELD_FIRST, _BOTTOM_FIELD_FIRST = (2, 4), (3, 5)

logger = logging.getLogger(__name__)


class _Decoder:
    """Gets past damage, and gives every frame the size and format of the first."""

    def __init__(self, video_source: VideoSource, rate: Fraction) -> None:
        self.video_source, self.rate, self.scaler = video_source, rate, VideoReformatter()
        self.first: dict[str, Any] = {}
        self.has_alpha, self.has_changed = True, False

    def frames(self, since: Fraction) -> Frames:
        with self.video_source.open(since) as clock:
            context, times = _decoder_for(clock.video), FrameTimes(clock, self.rate)
            # VP8 cannot name a matrix, and its decoder overwrites the one that the file names.
            matrix = clock.video.codec_context.colorspace if "vp8" in clock.video.codec_context.name else None
            for packet in itertools.chain(_from_keyframe(self._pictures(clock), since), [None]):
                try:
                    if packet is not None:
                        times.sent(packet)
                    decoded = context.decode(packet)
                except av.FFmpegError as error:
                    self.video_source.damage.note(
                        clock.last_decoded or 0, f"a frame cannot be decoded ({first_line(error)})"
                    )
                    continue
                for frame in decoded:
                    time, duration = times.of(frame, context.reorder_depth)
                    if frame.is_corrupt and time >= since:
                        self.video_source.damage.note(float(time), "part of a frame is missing")
                    self._note_side_data(frame, time)
                    if matrix not in (None, colour.UNTAGGED):
                        frame.colorspace = matrix
                    if time >= self.video_source.excerpt.start or not self.video_source.excerpt.start or self.first:
                        frame = self._like_the_first(frame, time, context)
                    yield Timed(colour.to_native(frame, self._is_alpha_kept(frame)), time, duration)

    def _note_side_data(self, frame: av.VideoFrame, time: Fraction) -> None:
        found = inventory.frame_side_data(frame)
        data = found.pop("A53_CC", b"")
        triplets = (data[first : first + 3] for first in range(0, len(data) - 2, 3))
        if valid := b"".join(each for each in triplets if each[0] & 4):  # The rest are padding.
            self.video_source.captions[time] = found["A53_CC"] = valid
        self.video_source.frame_side_data |= inventory.lasting_side_data(found)

    def _pictures(self, clock: Clock) -> Iterator[Any]:
        for packet in clock.packets():
            if packet.stream.index == clock.video.index:
                if packet.is_corrupt:
                    self.video_source.damage.note(clock.last_decoded or 0, "some of its data is missing")
                yield packet
            elif (
                self.video_source.piped
                and self.video_source.wants_other_packets
                and (packet.stream.type != "audio" or clock.shown_until >= self.video_source.excerpt.start - 2)
            ):
                self.video_source.other_packets.append(packet)

    def _is_alpha_kept(self, frame: av.VideoFrame) -> bool:
        return self.has_alpha and (colour.has_alpha(frame.format) or frame.format.has_palette)

    def _like_the_first(self, frame: av.VideoFrame, time: Fraction, context: Any) -> av.VideoFrame:
        shape = {"width": frame.width, "height": frame.height, "format": frame.format.name}
        if not self.first:
            check_frame_size(frame.width, frame.height, self.video_source.path)
            self.first = {"shape": shape, "tags": {tag: getattr(frame, tag) for tag in colour.TAGS}}
            order = getattr(context, "field_order", 0)  # Some codecs leave the mark to the container.
            is_marked = frame.interlaced_frame or order in _TOP_FIELD_FIRST + _BOTTOM_FIELD_FIRST
            self.first["top_field_first"] = order not in _BOTTOM_FIELD_FIRST if is_marked else None
            self.first["side_data"] = inventory.frame_side_data(frame)
        if shape == self.first["shape"]:
            return frame
        if not self.has_changed:
            self.has_changed, sizes = (
                True,
                ["{width}x{height} {format}".format(**each) for each in (shape, self.first["shape"])],
            )
            logger.warning(
                "%s changes to %s at %s, and is scaled to %s",
                self.video_source.path,
                sizes[0],
                format_time(time),
                sizes[1],
            )
        scaled = self.scaler.reformat(frame, **self.first["shape"], interpolation="BICUBIC")
        scaled.colorspace = colour.matrix_of(frame)  # Untagged, its size would decide how it is read.
        return scaled


def _decoder_for(stream: av.VideoStream) -> Any:
    name = stream.codec_context.name
    has_alpha = any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())
    if not (has_alpha and _ALPHA_DECODERS.get(name) in av.codecs_available):
        return stream.codec_context
    context: Any = av.CodecContext.create(_ALPHA_DECODERS[name], "r")
    context.options = {"max_pixels": str(2 * MAX_FRAME_PIXELS)}
    return context


def _from_keyframe(packets: Iterable[Any], since: Fraction) -> Iterator[Any]:
    """From the last keyframe at or before a time, so that what comes earlier is never decoded."""
    packets, held = iter(packets), list[Any]()
    for packet in packets if since > 0 else ():
        if packet.is_keyframe and packet.pts is not None and packet.pts * packet.time_base <= since:
            held.clear()
        held.append(packet)
        if len(held) > _MOST_HELD_PACKETS or (packet.dts is not None and packet.dts * packet.time_base > since):
            break
    return itertools.chain(held, packets)


def _usual_rate(stream: av.VideoStream, found: Probe) -> Fraction:
    rate, step = Fraction(stream.guessed_rate or stream.average_rate or 25), found.usual_step
    if step and rate * step > 1.6:  # FFmpeg's guess can be the timestamps' resolution, or the rate of fields.
        is_multiple = abs(rate * step / round(rate * step) - 1) < 0.05
        rate = (
            rate / round(rate * step)
            if is_multiple and rate * step < 10
            else Fraction(1 / step).limit_denominator(1001)
        )
    return rate


def open_video_footage(
    path: Path, excerpt: Excerpt, allow_truncated: bool, pipe: BinaryIO | None, stack: contextlib.ExitStack
) -> Footage:
    video_source = VideoSource(path, excerpt, Damage(str(path)))
    if pipe:
        video_source.piped = Clock(*stack.enter_context(open_video(path, pipe)), video_source.damage)
    with video_source.open() as clock:
        if not pipe:
            video_source.found = probe(clock, excerpt)
            if is_truncated(path, clock, video_source.found):
                problem = f"it ends at {format_time(video_source.found.end)}, before its header says it should"
                if not allow_truncated:
                    raise InputError(f"{path} is truncated: {problem}. Add --allow-truncated to convert what is there")
                video_source.damage.note(video_source.found.end, "it is truncated")
        rate, sample_aspect = (
            _usual_rate(clock.video, video_source.found),
            Fraction(clock.video.sample_aspect_ratio or 1),
        )
        chroma_location = inventory.of_container(clock.container, clock.video.index).chroma_location
        video_source.format = clock.container.format.name
        is_gif = video_source.format == "gif"
    decoder = _Decoder(video_source, rate)
    frames, first, zero = begin(_once(decoder, excerpt, rate) if pipe else decoder.frames, excerpt, rate, path)
    has_transparency = colour.alpha_of(first.frame) is not None
    if has_transparency and not pipe:
        searched = itertools.islice(frames(Fraction(0)), _GIF_FRAMES_SEARCHED if is_gif else _FRAMES_SEARCHED_FOR_ALPHA)
        has_transparency = any(colour.has_transparency(each.frame) for each in searched)
        if not has_transparency and (
            is_gif or decoder.first["shape"]["format"] == "pal8"
        ):  # They all decode with alpha.
            decoder.has_alpha = False
            first = next(frames(Fraction(0)))
    tags = decoder.first.get("tags", {})
    return Footage(
        frames,
        first.frame,
        first.time,
        zero,
        rate,
        None if pipe else video_source.found.count,
        None if pipe else video_source.found.duration or video_source.found.count / rate,
        video_source.damage,
        has_transparency,
        plays=_gif_plays(path) if is_gif and not pipe else None,
        video_source=video_source,
        sample_aspect=sample_aspect,
        side_data=decoder.first.get("side_data", {}),
        transfer_tags=(tags.get("color_primaries", colour.UNTAGGED), tags.get("color_trc", colour.UNTAGGED)),
        chroma_location=chroma_location,
        top_field_first=decoder.first.get("top_field_first"),
    )


def _once(decoder: _Decoder, excerpt: Excerpt, rate: Fraction) -> Any:
    """A pipe's first frames are kept, so that they can be looked at before the one pass over the rest."""
    rest = decoder.frames(excerpt.start)
    wanted = excerpt.of(rest, 1 / rate)
    head = list(itertools.islice(wanted, 1))
    if decoder.first.get("top_field_first") is not None:
        head += itertools.islice(wanted, LOOKED_AT_FRAMES - 1)
    return lambda _since: itertools.chain(head, rest)


def _gif_plays(path: Path) -> int:
    """A GIF counts its repeats, and plays once if it names none."""
    with contextlib.suppress(InputError), images.opened(path) as image:
        repeats = image.info.get("loop")
        return 1 if repeats is None else repeats and repeats + 1
    return 0
