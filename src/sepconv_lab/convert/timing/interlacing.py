"""Interlaced footage: noticing it, and making a frame of each field."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator
from fractions import Fraction

import av
import numpy as np

from sepconv_lab.convert.read.footage import Footage, Frames
from sepconv_lab.convert.timeline import Timed, intervals
from sepconv_lab.errors import InputError
from sepconv_lab.media import colour

_COMB_LEVELS, _COMBED_SHARE = 12, 0.004  # How deep a tooth is, and the share of the pixels that must have one.
_FRAMES_FOR_THE_ORDER = 30


def fields(frames: Frames, footage: Footage) -> Frames:
    """Through FFmpeg's bwdif."""
    if min(colour.size_of(footage.first)) < 8:
        raise InputError("--deinterlace needs frames of at least 8x8")
    graph, waiting = None, deque[Timed[None]]()

    def ready() -> Frames:
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while graph and waiting:
                frame = graph.vpull()
                when = waiting.popleft()
                yield Timed(colour.to_native(frame, alpha=True), when.time, when.duration)

    for index, (each, _) in enumerate(intervals(frames)):
        frame = colour.to_video_frame(each.frame)
        graph = graph or _graph(frame, _is_top_first(footage))
        half = min(each.duration, 1 / footage.rate) / 2
        waiting += [Timed(None, each.time, half), Timed(None, each.time + half, each.duration - half)]
        frame.pts, frame.time_base = index, Fraction(1)
        graph.push(frame)
        yield from ready()
    if graph:
        graph.push(None)
        yield from ready()


def _graph(frame: av.VideoFrame, is_top_first: bool | None) -> av.filter.Graph:
    graph, parity = av.filter.Graph(), {True: "tff", False: "bff", None: "auto"}[is_top_first]
    source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1"
    source += f":colorspace={frame.colorspace}:range={frame.color_range}"
    steps = [("buffer", source), ("bwdif", f"mode=send_field:parity={parity}"), ("format", frame.format.name)]
    graph.link_nodes(*(graph.add(*step) for step in steps), graph.add("buffersink")).configure()
    return graph


def _is_top_first(footage: Footage) -> bool | None:
    """None leaves it to each frame's mark. Unmarked, the later field is the one more like the next frame's earlier."""
    if footage.top_field_first is not None or footage.count is None:
        return None
    lead = 0.0
    lumas = (
        colour.luma(each.frame).astype(np.float32)
        for each in itertools.islice(footage.frames(Fraction(0)), _FRAMES_FOR_THE_ORDER)
    )
    for before, after in itertools.pairwise(lumas):
        rows = len(before) // 2 * 2
        lead += np.abs(before[0:rows:2] - after[1:rows:2]).mean() - np.abs(before[1:rows:2] - after[0:rows:2]).mean()
    return bool(lead >= 0)


class CombCounter:
    def __init__(self) -> None:
        self.combed = self.seen = 0

    @property
    def are_many(self) -> bool:
        return self.combed >= max(3, self.seen / 10)

    def watch(self, frames: Frames) -> Iterator[Timed[colour.Native]]:
        before = None
        for each in frames:
            luma = colour.luma(each.frame)
            columns = luma[:, :: max(1, luma.shape[1] // 128)].astype(np.int16)
            if before is not None and len(columns) > 8:
                self.seen, self.combed = self.seen + 1, self.combed + _is_combed(columns, before)
            before = columns
            yield each


def _is_combed(columns: np.ndarray, before: np.ndarray) -> bool:
    """Five rows in a row go up and down, at a place that has changed. Fine stripes that stand still do not count."""
    steps = np.diff(columns, axis=0)
    rises, falls = steps > _COMB_LEVELS, steps < -_COMB_LEVELS
    teeth = (rises[:-3] & falls[1:-2] & rises[2:-1] & falls[3:]) | (falls[:-3] & rises[1:-2] & falls[2:-1] & rises[3:])
    changed = np.abs(columns - before) > _COMB_LEVELS
    return bool((teeth & (changed[2:-2] | changed[1:-3])).mean() > _COMBED_SHARE)
