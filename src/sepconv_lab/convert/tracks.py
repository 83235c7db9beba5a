"""Sound, subtitles and attachments: copied if the container allows, else transcoded, else dropped with a reason."""

import contextlib
import io
import logging
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Discard, Disposition

from sepconv_lab.media.video import open_video

# FFmpeg will put more than these in an MP4, PCM included, but players will not play it.
_MP4_AUDIO = ("aac", "mp3", "ac3", "eac3", "alac", "opus", "flac")
_TEXT_SUBTITLES = ("subrip", "srt", "ass", "ssa", "mov_text", "webvtt", "text")
_SUBTITLE_ENCODERS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "ass", "webm": "webvtt"}
_STALE_TAGS = (
    "encoder",
    "major_brand",
    "minor_version",
    "compatible_brands",
    "duration",
    "bps",
    "number_of_",
    "_statistics",
    "vendor_id",
)

logger = logging.getLogger(__name__)


def lasting_tags(tags: dict[str, str]) -> dict[str, str]:
    """Those that do not describe the old file's own encoding."""
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE_TAGS)}


class Track:
    """Packets for one output stream, fed to the muxer in step with the picture."""

    def __init__(self, packets: Iterator[Any]) -> None:
        self.packets, self.waiting = packets, None

    def mux_until(self, output: OutputContainer, time: Fraction | None) -> None:
        while (packet := self.waiting if self.waiting is not None else next(self.packets, None)) is not None:
            self.waiting = packet
            if time is not None and (packet.dts or packet.pts or 0) * (packet.time_base or 0) > time:
                return
            self.waiting = None
            output.mux(packet)


def add_tracks(
    path: Path, output: OutputContainer, origin: Fraction, stretch: int, stack: contextlib.ExitStack
) -> list[Track]:
    kind, tracks = output.format.name, []
    with open_video(path) as (container, picture):
        indices = [stream.index for stream in container.streams if stream.index != picture.index]
    for index in indices:
        # A reader for each, so that no track waits on how the source happens to be interleaved.
        container, _ = stack.enter_context(open_video(path))
        stream: Any = container.streams[index]
        if stream.type == "data" and stream.metadata.get("handler_name") == "SubtitleHandler" and container.chapters():
            continue  # MP4's own copy of the chapters, which the muxer makes again.
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else stream.type
        name = f"{'cover art' if _is_cover(stream) else stream.type} track {index} ({codec})"
        packets = _retimed(container, stream, origin, stretch)
        if stream.type == "audio" and stretch > 1:
            logger.warning("%s is dropped, because slow motion has no sound", name)
            continue
        added: Any
        if _can_copy(stream, codec, kind):
            added = output.add_stream_from_template(stream, opaque=True)
            packets = _copied(packets, added)
        elif stream.type == "audio" and stream.codec_context and kind != "gif":
            added = _add_audio_encoder(output, stream)
            logger.warning(
                "%s is transcoded to %s, because players do not expect it in %s", name, added.codec_context.name, kind
            )
            packets = _transcoded_audio(packets, stream, added)
        elif codec in _TEXT_SUBTITLES and kind in _SUBTITLE_ENCODERS:
            added = output.add_stream(_SUBTITLE_ENCODERS[kind])
            packets = _transcoded_subtitles(packets, stream, added)
            added.time_base = added.codec_context.time_base = Fraction(1, 1000)
            stream.codec_context.open()
            added.codec_context.subtitle_header = stream.codec_context.subtitle_header
        else:
            reason = (
                "only one picture track is converted"
                if stream.type == "video" and not _is_cover(stream)
                else f"{kind} cannot hold it"
            )
            logger.warning("%s is dropped, because %s", name, reason)
            continue
        added.metadata.update(lasting_tags(stream.metadata))
        added.disposition = stream.disposition.value
        if stream.type != "attachment":
            tracks.append(Track(packets))
    return tracks


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def _can_copy(stream: Any, codec: str, kind: str) -> bool:
    if stream.type == "attachment":
        return kind == "matroska"
    if stream.type == "video":
        return _is_cover(stream) and kind == "mp4" and codec in ("mjpeg", "png")
    if (
        stream.codec_context is None
        or kind == "gif"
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


def _retimed(container: InputContainer, stream: Any, origin: Fraction, stretch: int) -> Iterator[Any]:
    for other in container.streams:
        other.discard = Discard.default if other.index == stream.index else Discard.all
    shift, last = round(origin / stream.time_base), None
    for packet in container.demux(stream):
        if not packet.size:
            continue
        if packet.pts is not None and not _is_cover(stream):
            # Muxers refuse times that go back, which joined or repaired recordings have.
            if (
                last is not None
                and (last - (packet.pts - shift) * stretch) * stream.time_base > 1
                and stream.type == "audio"
            ):
                shift = packet.pts - last - (packet.duration or 1)
            time = (packet.pts - shift) * stretch
            last = time if last is None else max(time, last + 1)
            packet.pts = packet.dts = last
            packet.duration = (packet.duration or 0) * stretch
        yield packet


def _copied(packets: Iterator[Any], added: Any) -> Iterator[Any]:
    for packet in packets:
        packet.stream = added
        yield packet


def _add_audio_encoder(output: OutputContainer, stream: Any) -> Any:
    encoder = av.Codec("libopus" if output.format.name == "webm" else "aac", "w")
    rate = stream.rate if stream.rate in (encoder.audio_rates or ()) else 48000
    channels = stream.codec_context.channels
    layout = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}.get(
        channels, "stereo"
    )
    added: Any = output.add_stream(encoder.name, rate, layout=layout)
    added.bit_rate = min(128_000, 4 * rate) * added.codec_context.channels
    return added


def _transcoded_audio(packets: Iterator[Any], stream: Any, added: Any) -> Iterator[Any]:
    """Through `aresample=async`, which fills gaps, so that sound stays where its timestamps put it."""
    graph = None
    for packet in chain(packets, [None]):
        for frame in stream.codec_context.decode(packet):
            frame.time_base = stream.time_base
            if graph is None:
                graph = av.filter.Graph()
                source = graph.add_abuffer(
                    sample_rate=frame.sample_rate,
                    format=frame.format.name,
                    layout=frame.layout.name,
                    time_base=stream.time_base,
                )
                wanted = (
                    f"sample_fmts={added.format.name}:channel_layouts={added.layout.name}:sample_rates={added.rate}"
                )
                steps = graph.add("aresample", "async=1:min_hard_comp=0.02"), graph.add("aformat", wanted)
                graph.link_nodes(source, *steps, graph.add("abuffersink")).configure()
            graph.push(frame)
            yield from _encode_available(graph, added)
    if graph is not None:
        graph.push(None)
        yield from _encode_available(graph, added)
    yield from added.encode(None)


def _encode_available(graph: av.filter.Graph, added: Any) -> Iterator[Any]:
    with contextlib.suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield from added.encode(graph.pull())


def _transcoded_subtitles(packets: Iterator[Any], stream: Any, added: Any) -> Iterator[Any]:
    for packet in packets:
        subtitle = stream.codec_context.decode2(packet)
        if subtitle is not None and len(subtitle):
            encoded = added.codec_context.encode_subtitle(subtitle)
            encoded.stream = added
            encoded.pts = encoded.dts = packet.pts
            encoded.duration, encoded.time_base = packet.duration, stream.time_base
            yield encoded
