"""Writes a video, with everything from the source that its container can hold."""

import contextlib
import logging
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, cast

import av
from av.video.frame import PictureType
from av.video.reformatter import ColorRange

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.convert.write.captions import can_hold_captions, with_captions
from sepconv_lab.convert.write.encoding import Encoding, hardware_family
from sepconv_lab.convert.write.metadata import copy_metadata, warn_of_lost_tags
from sepconv_lab.convert.write.packet_log import PacketLog
from sepconv_lab.convert.write.priority import without_real_time
from sepconv_lab.convert.write.rendering import Renderer, Target, is_yuv
from sepconv_lab.convert.write.tracks import Tracks
from sepconv_lab.media import colour
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.progress import progress

KEYFRAME_SECONDS = 5
GIF_RATE = 50  # Viewers slow down anything faster.

_SRGB_TAGS = (1, 13)  # Primaries and transfer function of ordinary images.
_JPEG_MATRIX = 5

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class VideoSettings:
    name: str  # For messages.
    kind: str  # FFmpeg's name for the container.
    encoding: Encoding
    rate: Fraction
    stretch: Fraction = Fraction(1)
    keeps_sound: bool = True


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, OSError) and error.errno:  # A full disk, or a pipe that was closed.
            raise OSError(error.errno, first_line(error), name) from error
        raise InputError(f"cannot write {name}: {first_line(error)}") from error


class VideoWriter:
    """Frames go straight into the file or the pipe."""

    def __init__(
        self, target: Path | BinaryIO, footage: Footage, settings: VideoSettings, stack: contextlib.ExitStack
    ) -> None:
        self.footage, self.settings, self.rate = footage, settings, settings.rate.limit_denominator(10**5)
        kind, encoding, self.source = settings.kind, settings.encoding, colour.to_video_frame(footage.first)
        self.matrix = colour.BT709 if self.source.format.is_rgb else self.source.colorspace
        # Only MP4's rotation tag is honoured by every player; elsewhere the pixels are turned, which loses nothing.
        self.is_mp4 = kind in ("mp4", "mov")
        keeps_shape = self.is_mp4 or encoding.encoder in ("libx264", "libx264rgb", "libx265")
        self.renderer = Renderer(footage, Target(encoding.pixel_format, self.matrix, not self.is_mp4, not keeps_shape))
        if footage.sample_aspect != 1 and not keeps_shape:
            message = "%s in %s cannot be tagged with a pixel shape here, so frames are resized to %dx%d"
            logger.warning(message, encoding.encoder, kind, *self.renderer.size)
        warn_of_lost_tags(footage, kind, encoding.encoder)
        # A whole number of ticks per frame, and enough of them for uneven times.
        fine = Fraction(1, self.rate.numerator * math.ceil(30000 / self.rate.numerator))
        self.tick = {"avi": 1 / self.rate, "yuv4mpegpipe": 1 / self.rate, "gif": Fraction(1, 100)}.get(kind, fine)
        self.last_stamp: int | None = None
        self.last_decoding_stamp: int | None = None
        self.durations: dict[int, int] = {}  # By timestamp, of frames still inside the encoder.
        self.captions: dict[int, bytes] = {}  # Likewise.
        self.tracks: Tracks | None = None
        name: Any = str(target.absolute()) if isinstance(target, Path) else target
        self.output = av.open(name, "w", format=kind, container_options=self._muxer_options(isinstance(target, Path)))
        stack.callback(self._abandon)
        try:
            self._start(stack)
        except InputError:
            raise
        except (ValueError, av.FFmpegError) as error:
            what = "{}x{} {} video in {}".format(
                *self.renderer.size, encoding.encoder, Path(settings.name).suffix or kind
            )
            hint = "; it needs its maker's hardware and driver" if hardware_family(encoding.encoder) else ""
            raise InputError(f"cannot write {what}: {first_line(error)}{hint}") from error

    def _muxer_options(self, can_seek: bool) -> dict[str, str]:
        plays = self.footage.plays or 0
        if self.is_mp4:
            return {"movflags": "+faststart" if can_seek else "+frag_keyframe+empty_moov+delay_moov"}
        return {
            "gif": {"loop": str(-1 if plays == 1 else max(plays - 1, 0))},
            "apng": {"plays": str(plays)},
            "yuv4mpegpipe": {"strict": "-1"},
        }.get(self.settings.kind, {})

    def _start(self, stack: contextlib.ExitStack) -> None:
        footage, settings = self.footage, self.settings
        self.stream = cast(Any, self.output.add_stream(settings.encoding.encoder, self.rate))
        self.stream.time_base, self.codec = self.tick, settings.encoding.codec
        self.encoder = self._configured(self.stream.codec_context)
        if self.is_mp4 and (matrix := footage.side_data.get("DISPLAYMATRIX")):
            self.stream.set_display_matrix(struct.unpack("=9i", matrix[:36]))
        if footage.video_source:
            self.tracks = Tracks(footage, self.output, settings.stretch, settings.keeps_sound, stack)
            copy_metadata(footage, self.output, self.stream, settings.stretch, self.rate)
        with without_real_time():
            self.output.start_encoding()
        if unknown := [key for key in settings.encoding.users_options if key in self.encoder.options]:
            raise InputError(f"{settings.encoding.encoder} has no option {unknown[0]!r}")

    def _configured(self, context: Any) -> Any:
        encoding, source, tags = self.settings.encoding, self.source, self.footage.transfer_tags
        context.width, context.height = self.renderer.size
        context.pix_fmt, context.time_base, context.framerate = encoding.pixel_format, self.tick, self.rate
        context.sample_aspect_ratio, context.thread_type = self.renderer.sample_aspect, "AUTO"
        context.gop_size = 1 if encoding.encoder == "ffv1" else max(1, round(KEYFRAME_SECONDS * self.rate))
        context.color_primaries, context.color_trc = tags
        context.options = {"a53cc": "0"} | encoding.options  # Only source frames have captions, so we place them.
        if self.footage.chroma_location and encoding.pixel_format == source.format.name:
            context.options.setdefault("chroma_sample_location", self.footage.chroma_location)
        if not is_yuv(encoding.pixel_format):
            context.colorspace, context.color_range = 0, ColorRange.JPEG
        elif encoding.pixel_format.startswith("yuvj"):
            context.colorspace, context.color_range = _JPEG_MATRIX, ColorRange.JPEG
        elif source.format.is_rgb:
            context.colorspace, context.color_range = self.matrix, ColorRange.MPEG
            if tags == (colour.UNTAGGED, colour.UNTAGGED):
                context.color_primaries, context.color_trc = _SRGB_TAGS
        else:
            context.colorspace = self.matrix
            context.color_range = ColorRange.JPEG if colour.is_full_range(source) else source.color_range
        if self.is_mp4 and context.codec.canonical_name == "hevc":
            context.codec_tag = "hvc1"  # Apple's players refuse the default.
        return context

    def write(self, timed: Timed[colour.Native]) -> None:
        stamp, kind = round(timed.time / self.tick), self.settings.kind
        if self.last_stamp is None:
            stamp = 0 if kind == "avi" else stamp  # It cannot say that the picture starts late.
        elif kind == "gif" and stamp < self.last_stamp + 100 // GIF_RATE:
            return
        stamp = stamp if self.last_stamp is None else max(stamp, self.last_stamp + 1)
        self._take_captions(stamp)
        self.last_stamp = stamp
        shortest = 100 // GIF_RATE if kind == "gif" else 1
        self.durations[stamp] = max(round((timed.time + timed.duration) / self.tick) - stamp, shortest)
        with _explained(self.settings.name):
            frame = colour.to_video_frame(timed.frame)
            frame.pts = stamp
            frame = self.renderer.render(frame)
            # Without this, the encoder would copy the source's choice of keyframes.
            frame.pts, frame.time_base, frame.pict_type = stamp, self.tick, PictureType.NONE
            self._encode(frame)

    def _take_captions(self, stamp: int) -> None:
        """Those since the frame before. After a resume, earlier ones are read again and passed over."""
        waiting = self.footage.video_source.captions if self.footage.video_source else {}
        for time in sorted(list(waiting)):  # noqa: C414  # The reader adds to it meanwhile.
            if (due := round((time - self.footage.zero) * self.settings.stretch / self.tick)) > stamp:
                break
            triplets = waiting.pop(time)
            if can_hold_captions(self.codec) and (self.last_stamp is None or due > self.last_stamp):
                self.captions[stamp] = self.captions.get(stamp, b"") + triplets

    def _encode(self, frame: av.VideoFrame | None) -> None:
        packets = self.encoder.encode(frame)
        for index, packet in enumerate(packets):
            packet.duration = self.durations.pop(packet.pts, packet.duration)
            if triplets := self.captions.pop(packet.pts, None):
                packets[index] = with_captions(packet, triplets, self.codec)
        self._take(packets)

    def _take(self, packets: Iterable[Any]) -> None:
        self._mux(packets)

    def _mux(self, packets: Iterable[Any]) -> None:
        for packet in packets:
            packet.stream, packet.time_base = self.stream, self.tick
            if packet.dts is not None:
                # Each part's decoding starts early, and with uneven times that can be before the last part's ends.
                if self.last_decoding_stamp is not None:
                    packet.dts = max(
                        packet.dts, self.last_decoding_stamp + math.ceil(self.stream.time_base / self.tick)
                    )
                self.last_decoding_stamp = packet.dts
            if self.tracks:
                self.tracks.mux_until((packet.dts or 0) * self.tick)
            self.output.mux(packet)

    def finish(self) -> None:
        with _explained(self.settings.name):
            self._encode(None)
            self._close()

    def _close(self) -> None:
        if self.tracks:
            self.tracks.mux_until(None)
        self.output.close()

    def _abandon(self) -> None:
        with contextlib.suppress(av.FFmpegError, ValueError, OSError):
            self.output.close()


class PartedVideoWriter(VideoWriter):
    """Each part has an encoder of its own, whose packets go to a log. The file is put together at the end.

    The file's header is written first, so that whatever it cannot hold is known before any work is done.
    """

    def __init__(
        self,
        target: Path,
        footage: Footage,
        settings: VideoSettings,
        stack: contextlib.ExitStack,
        saved: dict[str, Any],
    ) -> None:
        super().__init__(target, footage, settings, stack)
        self.log = PacketLog(target.with_name("packets"), saved.get("bytes", 0))
        stack.callback(self._close_log)
        self.last_stamp, self.encoder = saved.get("last_stamp"), None

    def _close_log(self) -> None:
        with contextlib.suppress(OSError):  # A full disk has been reported already.
            self.log.close()

    def _encode(self, frame: av.VideoFrame | None) -> None:
        if self.encoder is None and frame is not None:
            self.encoder = self._configured(av.CodecContext.create(self.settings.encoding.encoder, "w"))
            self.encoder.flags = self.stream.codec_context.flags
            with without_real_time():
                self.encoder.open()
        if self.encoder is not None:
            super()._encode(frame)

    def _take(self, packets: Iterable[Any]) -> None:
        for packet in packets:
            self.log.add(packet)

    def end_part(self) -> dict[str, Any]:
        """What a later attempt needs, to go on from here."""
        with _explained(self.settings.name):
            self._encode(None)
        self.encoder = None
        return {"bytes": self.log.secure(), "last_stamp": self.last_stamp}

    def finish(self) -> None:
        self.end_part()
        with _explained(self.settings.name):
            self.stream.encode(None)  # The header's encoder saw no frame, and some complain if they are never ended.
            self._mux(progress(self.log.packets(), desc="Putting the file together", unit="frame"))
            self._close()
