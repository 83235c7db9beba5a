"""Interlaced footage: noticing it, making a frame of each field, and putting film's frames together again."""

import contextlib
import itertools
from fractions import Fraction

import av
import numpy as np

from sepconv_lab.convert.read.footage import Footage, Frames
from sepconv_lab.convert.timeline import Timed, intervals
from sepconv_lab.media import colour
from sepconv_lab.utils.errors import InputError

_COMB_LEVELS, _COMBED_SHARE = 12, 0.004  # How deep a tooth is, and the share of the pixels that must have one.
_FRAMES_FOR_THE_ORDER = 30


def deinterlaced(frames: Frames, footage: Footage, matches_fields: bool) -> Frames:
    """A frame for each field. With `matches_fields`, two fields of one film frame become that frame instead."""
    if min(colour.size_of(footage.first)) < 8:
        raise InputError("--deinterlace needs frames of at least 8x8")
    graph, waiting = None, dict[int, Timed[None]]()

    def ready() -> Frames:
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while graph:
                frame = graph.vpull()
                index, is_second = divmod(round(2 * (frame.pts or 0) * (frame.time_base or 0)), 2)
                waiting.pop(index - 1, None)
                when = waiting[index]
                late = is_second * min(when.duration, 1 / footage.rate) / 2
                yield Timed(colour.to_native(frame, alpha=True), when.time + late, when.duration - late)

    for index, (each, _) in enumerate(intervals(frames)):
        frame = colour.to_video_frame(each.frame)
        graph = graph or _graph(frame, footage, matches_fields)
        waiting[index], frame.pts, frame.time_base = Timed(None, each.time, each.duration), index, Fraction(1)
        graph.push(frame)
        yield from ready()
    if graph:
        graph.push(None)
        yield from ready()


def _graph(frame: av.VideoFrame, footage: Footage, matches_fields: bool) -> av.filter.Graph:
    """FFmpeg's fieldmatch marks the frames that stay combed, and its bwdif splits those."""
    graph, is_top_first = av.filter.Graph(), _is_top_first(footage)
    # fieldmatch overwrites each frame's mark, and some frames have only their container's.
    if is_top_first is None and (matches_fields or not frame.interlaced_frame):
        is_top_first = footage.top_field_first is not False
    parity = {True: "tff", False: "bff", None: "auto"}[is_top_first]
    source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1"
    steps = [("buffer", f"{source}:colorspace={frame.colorspace}:range={frame.color_range}")]
    steps += [("fieldmatch", f"order={parity}:combmatch=full")] * matches_fields
    steps += [("bwdif", f"mode=send_field:parity={parity}:deint={'interlaced' if matches_fields else 'all'}")]
    steps += [("format", frame.format.name)]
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
