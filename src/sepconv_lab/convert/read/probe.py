"""A pass over a video's packets, with no decoding, before any work is done."""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from sepconv_lab.convert.read.clock import Clock
from sepconv_lab.convert.timeline import Excerpt
from sepconv_lab.utils.progress import progress

# In seconds. Vorbis's packets overlap by a varying amount.
_SOUND_GAP, _VORBIS_GAP = 0.015, 0.05
_PAST_THE_END = 2.0
SOUND_TOLERANCE = 0.0251  # How far from a cut a copied packet may begin. MP3 leads in by 1,105 samples.


@dataclass
class Probe:
    count: int = 0
    start: float | None = None
    end: float = 0.0
    last_of_any: float = 0.0
    jumps: int = 0
    ends_badly: bool = False
    reached_the_end: bool = True
    steps: Counter[float] = field(default_factory=Counter)  # Between frames, to two digits.
    uneven_sound: set[int] = field(default_factory=set)  # Streams with gaps, overlaps or changes of layout.
    longest_packets: dict[int, float] = field(default_factory=dict)  # Of each sound stream.
    starts_mid_packet: set[int] = field(default_factory=set)  # Sound whose hidden start an edit list cuts off.

    @property
    def duration(self) -> Fraction:
        return Fraction(self.end - (self.start or 0)).limit_denominator(10**6)

    @property
    def usual_step(self) -> float | None:
        """The median."""
        left = self.steps.total() / 2
        for step in sorted(self.steps):
            if (left := left - self.steps[step]) <= 0:
                return step
        return None


def probe(clock: Clock, excerpt: Excerpt) -> Probe:
    found, last_decoded = Probe(), None
    first, last = float(excerpt.start) if excerpt.start else -float("inf"), float(excerpt.end or "inf")
    sounds: dict[int, tuple[int, float, bytes]] = {}
    for packet in progress(clock.packets(), desc="Checking the video", unit="packet"):
        if (stamp := packet.pts if packet.pts is not None else packet.dts) is None:
            continue
        tick, index = float(packet.time_base), packet.stream.index
        start, end = stamp * tick, (stamp + (packet.duration or 0)) * tick
        found.last_of_any = max(found.last_of_any, end)
        if index == clock.video.index:
            if start > last + _PAST_THE_END:
                found.reached_the_end = False
                break
            found.ends_badly = packet.is_corrupt
            if last_decoded is not None and (clock.last_decoded or 0) > last_decoded:
                found.steps[float(f"{(clock.last_decoded or 0) - last_decoded:.2g}")] += 1
            last_decoded = clock.last_decoded
            if first <= start < last and not packet.is_discard:
                found.count, found.end = found.count + 1, max(found.end, end)
                found.start = start if found.start is None else min(found.start, start)
        elif packet.stream.type == "audio":
            seen, expected, layout = sounds.get(index, (0, start, _adts_layout(packet)))
            is_vorbis = packet.stream.codec_context and "vorbis" in packet.stream.codec_context.name
            has_gap = (
                seen > 1 and packet.duration and abs(start - expected) > (_VORBIS_GAP if is_vorbis else _SOUND_GAP)
            )
            if has_gap or layout != _adts_layout(packet):
                found.uneven_sound.add(index)
            found.longest_packets[index] = max(found.longest_packets.get(index, 0), end - start)
            if start < -SOUND_TOLERANCE and end > SOUND_TOLERANCE:
                found.starts_mid_packet.add(index)
            sounds[index] = seen + 1, end, layout
    found.jumps = clock.jumps
    found.uneven_sound |= set(sounds) if clock.jumps else set()
    return found


def _adts_layout(packet: Any) -> bytes:
    """Broadcast AAC names its rate and channels in every packet, and an MP4 file can name only one of each."""
    if packet.stream.container.format.name != "mpegts" or packet.size < 4:
        return b""
    head = bytes(memoryview(packet)[:4])
    is_adts = head[0] == 0xFF and head[1] & 0xF6 == 0xF0
    return bytes([head[2] & 0xFD, head[3] & 0xC0]) if is_adts else b""


def is_truncated(path: Path, clock: Clock, found: Probe) -> bool:
    """Whether the file ends before its header says that it should. Other formats promise no length."""
    container, video, kind = clock.container, clock.video, clock.container.format.name.split(",")[0]
    if not found.reached_the_end:
        return False
    if kind == "mov":
        last = video.index_entries[len(video.index_entries) - 1] if len(video.index_entries) else None
        return found.ends_badly or (last is not None and last.pos + last.size > path.stat().st_size)
    if kind in ("matroska", "flv", "avi") and not found.jumps:
        promised = (
            float(video.frames * (video.time_base or 0)) if kind == "avi" else (container.duration or 0) / av.time_base
        )
        return promised - (found.last_of_any + max(clock.origin, 0)) > max(0.25, 3 * (found.usual_step or 0))
    if kind == "gif":
        with path.open("rb") as file:
            file.seek(-min(path.stat().st_size, 64), 2)
            return b"\0;" not in file.read()
    return False
