"""Interlaced footage: noticing it, making a frame of each field, and putting film's frames together again."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import av
import numpy as np

from sepconv_lab.convert.read.footage import Footage, Frames
from sepconv_lab.convert.timeline import Timed, intervals
from sepconv_lab.media import colour
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils.errors import InputError

_COMB_LEVELS, _COMBED_SHARE = 12, 0.004  # How deep a tooth is, and the share of the pixels that must have one.
_FRAMES_FOR_THE_ORDER = 30


def deinterlaced(frames: Frames, footage: Footage, matches_fields: bool) -> Frames:
    """Yields a frame for each field. With `matches_fields`, two fields of one film frame become that frame instead."""
    if min(colour.size_of(footage.first)) < 8:
        raise InputError("--deinterlace needs frames of at least 8x8")
    is_top_first = _is_top_first(footage)
    # A matched frame has no flags of its own, and some frames have only their container's.
    if is_top_first is None and (matches_fields or not getattr(footage.first, "interlaced_frame", False)):
        is_top_first = footage.top_field_first is not False
    parity = {True: "tff", False: "bff", None: "auto"}[is_top_first]

    timed = (current for current, _ in intervals(frames))
    marked = _matched(timed, parity) if matches_fields else ((current, True) for current in timed)
    marked, sources = itertools.tee(marked)
    fields = _through((current.frame for current, _ in sources), "bwdif", f"mode=send_field:parity={parity}:deint=all")
    for current, is_combed in marked:
        first, second = next(fields), next(fields)
        if not is_combed:
            yield current
            continue
        late = min(current.duration, 1 / footage.rate) / 2
        yield Timed(colour.to_native(first, alpha=True), current.time, current.duration)
        yield Timed(colour.to_native(second, alpha=True), current.time + late, current.duration - late)


def _matched(frames: Frames, parity: str) -> Iterator[tuple[Timed[colour.Native], bool]]:
    """Yields each frame with the fields that fit together, and whether it is still combed.

    FFmpeg's fieldmatch only chooses them. It takes 8 bits of YUV, and its `ppsrc` overruns a buffer at more.
    """
    padded = itertools.chain([None], frames, [None])
    earlier, current, later, sources = itertools.tee(padded, 4)
    lumas = (_grey(timed.frame) for timed in sources if timed)
    choices = _through(lumas, "fieldmatch", f"order={parity}:combmatch=full")
    triples = zip(earlier, itertools.islice(current, 1, None), itertools.islice(later, 2, None), strict=False)
    for (before, own, after), choice in zip(triples, choices, strict=False):
        assert own is not None
        chosen = colour.planes(choice)[0]
        woven = own.frame
        for field in (slice(0, None, 2), slice(1, None, 2)):
            for source in filter(None, (own, before, after)):
                if np.array_equal(colour.luma(source.frame)[field], chosen[field]):
                    woven = woven if source is own else _with_field(woven, source.frame, field)
                    break
        yield Timed(woven, own.time, own.duration), bool(choice.interlaced_frame)


def _grey(native: colour.Native) -> av.VideoFrame:
    """Returns its brightness in a format that fieldmatch takes as it is."""
    frame = av.VideoFrame(*colour.size_of(native), "yuv420p")
    luma, blue, red = colour.planes(frame)
    luma[:] = colour.luma(native)
    blue[:] = red[:] = 128
    return frame


def _with_field(frame: Any, other: Any, field: slice) -> colour.Native:
    if isinstance(frame, Picture):
        pixels = frame.pixels.copy()
        pixels[field] = other.pixels[field]
        return dataclasses.replace(frame, pixels=pixels, layers=None)
    woven = colour.blank_like(frame, frame.format.name)
    for plane, own, new in zip(colour.planes(woven), colour.planes(frame), colour.planes(other), strict=True):
        plane[:] = own
        plane[field] = new[field]
    return woven


def _through(frames: Iterable[colour.Native], name: str, options: str) -> Iterator[av.VideoFrame]:
    """Yields what one of FFmpeg's filters makes of them, in their own format."""
    graph = None
    for index, frame in enumerate(map(colour.to_video_frame, frames)):
        if graph is None:
            graph = av.filter.Graph()
            source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1"
            source += f":colorspace={frame.colorspace}:range={frame.color_range}"
            steps = [("buffer", source), (name, options), ("format", frame.format.name), ("buffersink", None)]
            graph.link_nodes(*(graph.add(*step) for step in steps)).configure()
        frame.pts, frame.time_base = index, Fraction(1)
        graph.push(frame)
        yield from _ready(graph)
    if graph:
        graph.push(None)
        yield from _ready(graph)


def _ready(graph: av.filter.Graph) -> Iterator[av.VideoFrame]:
    with contextlib.suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield graph.vpull()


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


class FieldCounter:
    """Counts the signs of interlacing and of telecine, for the hints."""

    def __init__(self) -> None:
        self.seen = self.combed = self.moving = self.repeated_fields = self.uneven = 0

    @property
    def looks_interlaced(self) -> bool:
        return self.combed >= max(3, self.seen / 10)

    @property
    def looks_like_film(self) -> bool:
        """Of five frames, hard telecine repeats a field in two. Soft telecine shows every second one for three."""
        is_hard = self.repeated_fields >= max(3, self.moving / 4) and self.combed >= self.repeated_fields / 4
        return is_hard or self.uneven >= max(4, self.seen * 0.75)

    def watch(self, frames: Frames) -> Frames:
        before, length = None, Fraction(0)
        for each in frames:
            luma = colour.luma(each.frame)
            if before is not None and min(luma.shape) > 8:
                self._count(luma, before)
                self.uneven += abs(max(length, each.duration) / min(length, each.duration) - 1.5) < 0.05
            before, length = luma, each.duration
            yield each

    def _count(self, luma: np.ndarray, before: np.ndarray) -> None:
        self.seen += 1
        # Grain has as many teeth along the rows as down the columns.
        self.combed += _teeth(luma, before) > _COMBED_SHARE + 2 * _teeth(luma.T, before.T)
        change = np.abs(_some_columns(luma) - _some_columns(before)) > _COMB_LEVELS
        less, more = sorted(change[first::2].mean() for first in (0, 1))
        self.moving += more > _COMBED_SHARE
        self.repeated_fields += more > _COMBED_SHARE and less < more / 8


def _some_columns(luma: np.ndarray) -> np.ndarray:
    return luma[:, :: max(1, luma.shape[1] // 128)].astype(np.int16)


def _teeth(luma: np.ndarray, before: np.ndarray) -> float:
    """The share of places that have changed, and where five rows go up and down. Still stripes do not count."""
    steps = np.diff(columns := _some_columns(luma), axis=0)
    rises, falls = steps > _COMB_LEVELS, steps < -_COMB_LEVELS
    teeth = (rises[:-3] & falls[1:-2] & rises[2:-1] & falls[3:]) | (falls[:-3] & rises[1:-2] & falls[2:-1] & rises[3:])
    changed = np.abs(columns - _some_columns(before)) > _COMB_LEVELS
    return float((teeth & (changed[2:-2] | changed[1:-3])).mean())
