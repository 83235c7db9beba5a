"""Writes a video file, with everything from the source that its container can hold."""

import contextlib
import logging
import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
from av.container import OutputContainer
from av.video.frame import PictureType
from av.video.reformatter import ColorRange

from sepconv_lab import storage
from sepconv_lab.convert.encoding import CONTAINERS, Encoding
from sepconv_lab.convert.rendering import Renderer, Target
from sepconv_lab.convert.sources import Footage
from sepconv_lab.convert.timeline import Retiming, Timed
from sepconv_lab.convert.tracks import Track, add_tracks, lasting_tags
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.media import colour
from sepconv_lab.media.video import open_video

_SRGB_TAGS = (1, 13)  # Primaries and transfer function of ordinary images.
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

logger = logging.getLogger(__name__)


class VideoWriter:
    def __init__(self, output: OutputContainer, footage: Footage, encoding: Encoding, rate: Fraction) -> None:
        kind, source = output.format.name, colour.to_video_frame(footage.first)
        matrix = colour.BT709 if source.format.is_rgb else source.colorspace
        # Only MP4's rotation tag is honoured by every player; elsewhere the pixels are turned, which loses nothing.
        is_mp4 = kind in ("mp4", "mov")
        keeps_shape = is_mp4 or encoding.encoder in ("libx264", "libx264rgb", "libx265")
        self.renderer = Renderer(footage, Target(encoding.pixel_format, matrix, not is_mp4, not keeps_shape))
        if footage.pixel_shape != 1 and not keeps_shape:
            logger.warning(
                "%s in %s cannot be tagged with a pixel shape here, so frames are resized to %dx%d",
                encoding.encoder,
                kind,
                *self.renderer.size,
            )
        self.output, self.tracks = output, list[Track]()
        self.stream = cast(av.VideoStream, output.add_stream(encoding.encoder, rate, encoding.options))
        # A whole number of ticks per frame, and enough of them for uneven times.
        self.tick = {"avi": 1 / rate, "gif": Fraction(1, 100)}.get(
            kind, Fraction(1, rate.numerator * math.ceil(30000 / rate.numerator))
        )
        if kind == "gif" and rate > 50:
            logger.warning("viewers slow down a GIF of more than 50 frames a second: consider --fps 50")
        context = self.stream.codec_context
        context.width, context.height = self.renderer.size
        context.pix_fmt, context.time_base, self.stream.time_base = encoding.pixel_format, self.tick, self.tick
        context.sample_aspect_ratio, context.thread_type = self.renderer.pixel_shape, "AUTO"
        context.gop_size = 1 if encoding.encoder == "ffv1" else max(1, round(5 * rate))
        context.color_primaries, context.color_trc = footage.transfer_tags
        if not encoding.pixel_format.startswith("yuv"):
            context.colorspace, context.color_range = 0, ColorRange.JPEG
        elif source.format.is_rgb:
            context.colorspace, context.color_range = matrix, ColorRange.MPEG
            if footage.transfer_tags == (colour.UNTAGGED, colour.UNTAGGED):
                context.color_primaries, context.color_trc = _SRGB_TAGS
        else:
            context.colorspace, context.color_range = (
                matrix,
                ColorRange.JPEG if colour.is_full_range(source) else source.color_range,
            )
        if is_mp4 and encoding.encoder == "libx265":
            context.codec_tag = "hvc1"  # Apple's players refuse the default.
        if is_mp4 and footage.display_matrix:
            self.stream.set_display_matrix(struct.unpack("=9i", footage.display_matrix[:36]))
        self.last_stamp = -1
        self.durations: dict[int, int] = {}  # By timestamp, of frames still inside the encoder.

    def write(self, timed: Timed[colour.Native]) -> None:
        stamp = self.last_stamp = max(round(timed.time / self.tick), self.last_stamp + 1)
        self.durations[stamp] = max(round((timed.time + timed.duration) / self.tick) - stamp, 1)
        frame = colour.to_video_frame(timed.frame)
        frame.pts = stamp
        frame = self.renderer.render(frame)
        # Without this, the encoder would copy the source's choice of keyframes.
        frame.pts, frame.time_base, frame.pict_type = stamp, self.tick, PictureType.NONE
        self._mux(self.stream.encode(frame))

    def finish(self) -> None:
        self._mux(self.stream.encode(None))
        for track in self.tracks:
            track.mux_until(self.output, None)

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self.durations.pop(packet.pts, packet.duration)
            for track in self.tracks:
                track.mux_until(self.output, (packet.dts or 0) * self.tick)
            self.output.mux(packet)


def _copy_metadata(footage: Footage, path: Path, writer: VideoWriter, stretch: int) -> None:
    with open_video(path) as (container, picture):
        writer.output.metadata.update(lasting_tags(container.metadata))
        writer.stream.metadata.update(
            {key: value for key, value in lasting_tags(picture.metadata).items() if key not in ("rotate", "timecode")}
        )
        chapters = container.chapters()
    for chapter in chapters:
        shift = round(footage.origin / (chapter["time_base"] or 1))
        chapter["start"], chapter["end"] = (
            max(time - shift, 0) * stretch for time in (chapter["start"], chapter["end"])
        )
    if chapters and writer.output.format.name in ("avi", "mpegts", "gif"):
        logger.warning("chapters are dropped, because %s cannot hold them", writer.output.format.name)
    writer.output.set_chapters(chapters)
    if writer.output.format.name in ("mp4", "mov") and any(
        "." in key or (key.islower() and key not in _MP4_TAGS and "-" not in key) for key in writer.output.metadata
    ):
        writer.output.container_options["movflags"] += "+use_metadata_tags"  # The only way to keep other keys.


@contextlib.contextmanager
def write_video(path: Path, footage: Footage, encoding: Encoding, retiming: Retiming) -> Iterator[VideoWriter]:
    kind = CONTAINERS[path.suffix.lower()]
    options = {"movflags": "+faststart"} if kind in ("mp4", "mov") else {}
    with storage.atomic_path(path) as partial, contextlib.ExitStack() as stack:
        output = av.open(str(partial.absolute()), "w", format=kind, container_options=options)
        try:
            try:
                writer = VideoWriter(
                    output, footage, encoding, retiming.output_rate(footage.rate).limit_denominator(10**5)
                )
                if footage.video:
                    writer.tracks = add_tracks(footage.video, output, footage.origin, retiming.stretch, stack)
                    _copy_metadata(footage, footage.video, writer, retiming.stretch)
                output.start_encoding()
            except (InputError, OSError):
                raise
            except (ValueError, av.FFmpegError) as error:
                size = "{}x{}".format(*colour.size_of(footage.first))
                raise InputError(
                    f"cannot write {size} {encoding.encoder} video in {path.suffix}: {first_line(error)}"
                ) from error
            yield writer
            writer.finish()
            output.close()
        except av.FFmpegError as error:
            raise InputError(f"cannot write {path}: {first_line(error)}") from error
        finally:
            with contextlib.suppress(av.FFmpegError, ValueError):
                output.close()
