"""MP4's subtitles, of which one is on screen at a time: lines that overlap must share a sample."""

import itertools
from collections.abc import Iterator
from typing import Any

import av


class Flattener:
    """From `mov_text` packets in the order of their starts, to ones that do not overlap."""

    def __init__(self) -> None:
        self.shown: list[Any] = []
        self.done = 0  # The time up to which samples have been made.

    def push(self, packet: Any) -> Iterator[Any]:
        """None ends it."""
        ends = {each.pts + each.duration for each in self.shown}
        until = max(ends, default=self.done) if packet is None else max(packet.pts, self.done)
        for start, end in itertools.pairwise(
            sorted({self.done, until, *(each for each in ends if self.done < each < until)})
        ):
            if lines := [each for each in self.shown if each.pts + each.duration > start]:
                yield _sample(lines, start, end)
        self.done = until
        self.shown = [each for each in (*self.shown, packet) if each is not None and each.pts + each.duration > until]


def _sample(lines: list[Any], start: int, end: int) -> Any:
    """A sample is the length of its text, the text, and then styles, which only a line that is alone keeps."""
    data = bytes(lines[0])
    if len(lines) > 1:
        text = b"\n".join(each[2 : 2 + int.from_bytes(each[:2], "big")] for each in map(bytes, lines))[:0xFFFF]
        data = len(text).to_bytes(2, "big") + text
    sample: Any = av.Packet(len(data))
    sample.update(data)
    sample.stream, sample.time_base = lines[0].stream, lines[0].time_base
    sample.pts, sample.dts, sample.duration = start, start, end - start
    return sample
