"""Sound that cannot be copied: decoded, kept in step with its timestamps, perhaps slowed, and encoded again."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer

from sepconv_lab.convert.read.damage import Damage

_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_ENCODERS = {"webm": "libopus", "nut": "pcm_s16le"}
_SLOWEST_TEMPO = Fraction(1, 2)  # Of one atempo filter.


def add_encoder(output: OutputContainer, stream: Any) -> Any:
    kind, is_lossless = output.format.name, stream.codec_context.codec.lossless and not stream.codec_context.codec.lossy
    name = {"matroska": "flac", "mov": "pcm_s24le", "avi": "pcm_s16le"}.get(kind) if is_lossless else None
    encoder = av.Codec(name or _ENCODERS.get(kind, "aac"), "w")
    rate = stream.rate if stream.rate and stream.rate in (encoder.audio_rates or [stream.rate]) else 48000
    added: Any = output.add_stream(encoder.name, rate, layout=_LAYOUTS.get(stream.codec_context.channels, "stereo"))
    added.bit_rate = min(128_000, 4 * rate) * added.codec_context.channels
    return added


class Transcoder:
    """Its output starts at zero: earlier sound is cut off, and silence fills what is missing."""

    def __init__(self, stream: Any, added: Any, stretch: Fraction, length: Fraction | None, damage: Damage) -> None:
        self.stream, self.added, self.damage = stream, added, damage
        self.form = f"sample_fmts=fltp:channel_layouts={added.layout.name}:sample_rates={added.rate}"
        self.converter: av.filter.Graph | None = None
        self.converts: tuple[object, ...] = ()
        steps = [("aresample", "async=1:min_hard_comp=0.01:first_pts=0")]
        steps += [("atrim", f"end_sample={round(length * added.rate)}")] if length else []
        steps += _slowed(stretch, added.rate)
        steps += [("asetpts", "N/SR/TB"), ("aformat", self.form.replace("fltp", added.format.name))]
        self.timer = _graph(added.rate, "fltp", added.layout.name, Fraction(1, added.rate), steps)

    def push(self, packet: Any) -> Iterator[Any]:
        """None ends it."""
        try:
            frames = self.stream.codec_context.decode(packet)
        except av.FFmpegError:
            time = 0 if packet is None else (packet.pts or 0) * packet.time_base
            self.damage.note(float(time), "some sound cannot be decoded")
            frames = []
        for frame in frames:
            frame.time_base = self.stream.time_base
            # Broadcasts go between stereo and surround, and a graph takes only one kind.
            if (kind := (frame.sample_rate, frame.format.name, frame.layout.name)) != self.converts:
                yield from self._convert(None)
                steps = [("aformat", self.form), ("asettb", f"1/{self.added.rate}")]
                self.converter, self.converts = _graph(*kind, self.stream.time_base, steps), kind
            yield from self._convert(frame)
        if packet is None:
            yield from self._convert(None)
            yield from self._encode(None)
            yield from self.added.encode(None)

    def _convert(self, frame: Any) -> Iterator[Any]:
        for converted in _through(self.converter, frame) if self.converter else ():
            yield from self._encode(converted)

    def _encode(self, frame: Any) -> Iterator[Any]:
        for timed in _through(self.timer, frame):
            yield from self.added.encode(timed)


def _slowed(stretch: Fraction, rate: int) -> Iterator[tuple[str, str]]:
    if stretch == 1:
        return
    # atempo places each window by its start, not its middle, so sound comes early; and it loses the last ones.
    window = 1 << (rate // 24 - 1).bit_length()
    yield "adelay", f"delays={round(window * (1 - 1 / stretch) / 2)}S:all=1"
    yield "apad", f"pad_len={round(window * (1 - 1 / stretch) * 3 / 4)}"
    left = 1 / stretch
    while left != 1:
        yield "atempo", repr(float(tempo := max(left, _SLOWEST_TEMPO)))
        left /= tempo


def _graph(rate: int, sample_format: str, layout: str, tick: Fraction, steps: list[tuple[str, str]]) -> av.filter.Graph:
    graph = av.filter.Graph()
    source = graph.add_abuffer(sample_rate=rate, format=sample_format, layout=layout, time_base=tick)
    graph.link_nodes(source, *(graph.add(*step) for step in steps), graph.add("abuffersink")).configure()
    return graph


def _through(graph: av.filter.Graph, frame: Any) -> Iterator[Any]:
    with contextlib.suppress(av.BlockingIOError, av.EOFError):
        graph.push(frame)
        while True:
            yield graph.pull()
