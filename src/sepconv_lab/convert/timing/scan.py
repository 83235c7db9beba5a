"""Checks a video's interlacing and pulldown flags against its pictures."""

import itertools
from collections.abc import Iterable, Iterator
from enum import Enum
from fractions import Fraction

import numpy as np

from sepconv_lab.convert.read.footage import LOOKED_AT_FRAMES, Footage
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native

_PLACES = 6
_BROADCAST_FORMATS = ("mpegts", "mpeg")  # Their marks may change at any time.
_LEAST_MOTION = 0.15  # In 8-bit levels, between two fields, where the picture moves.
_CODEC_NOISE = 3  # In 8-bit levels, in the mean over a block.
_BLOCK = 8
_MOST_BLOCKS = 4096


class Scan(Enum):
    WHOLE = "whole frames"  # Whatever they are marked as.
    FIELDS = "fields"  # Each of its own moment.
    FILM_IN_FIELDS = "film in fields"  # Hard telecine, or any other mix of whole frames and fields.
    UNEVEN_FILM = "uneven film"  # Soft telecine: whole frames, shown for two fields and for three in turn.


def find_scan(footage: Footage) -> Scan:
    source = footage.video_source
    if source is None or source.format == "gif" or min(colour.size_of(footage.first)) < 8:
        return Scan.WHOLE
    is_marked = footage.top_field_first is not None
    if source.piped and not is_marked:  # Its frames may be coming from a camera, and are not waited for.
        return Scan.WHOLE
    starts = [Fraction(0)]
    if footage.duration and (is_marked or source.format in _BROADCAST_FORMATS):
        places = max(1, min(_PLACES, int(footage.duration * footage.rate) // LOOKED_AT_FRAMES))
        starts = [footage.duration * place / places for place in range(places)]

    found = {_scan_at(footage, start, is_marked) for start in starts} - {None}
    if not found and not source.piped:
        found = {_scan_of_first_motion(footage)} - {None}
    if not found:  # Nothing moves, so nothing speaks against the mark.
        return Scan.FIELDS if is_marked else Scan.WHOLE
    if found == {Scan.FIELDS}:
        return Scan.FIELDS
    if found & {Scan.FIELDS, Scan.FILM_IN_FIELDS}:
        return Scan.FILM_IN_FIELDS
    return Scan.UNEVEN_FILM if Scan.UNEVEN_FILM in found else Scan.WHOLE


def _scan_at(footage: Footage, start: Fraction, is_marked: bool) -> Scan | None:
    later = (each for each in footage.frames(start) if not start or each.time >= start)
    frames = list(itertools.islice(later, LOOKED_AT_FRAMES))
    if _is_pulled_down(frames):
        return Scan.UNEVEN_FILM
    if not is_marked and not any(getattr(each.frame, "interlaced_frame", False) for each in frames):
        return Scan.WHOLE
    return _verdict(list(_scans_of_pairs(frames)))


def _scan_of_first_motion(footage: Footage) -> Scan | None:
    return _verdict(list(itertools.islice(_scans_of_pairs(footage.frames(Fraction(0))), LOOKED_AT_FRAMES)))


def _scans_of_pairs(frames: Iterable[Timed[Native]]) -> Iterator[Scan]:
    """Yields nothing for a pair in which nothing moves."""
    lumas = (colour.luma(timed.frame) for timed in frames)
    return filter(None, itertools.starmap(_scan_of_pair, itertools.pairwise(lumas)))


def _verdict(pairs: list[Scan]) -> Scan | None:
    if not pairs:
        return None
    if pairs.count(Scan.WHOLE) >= 0.85 * len(pairs):
        return Scan.WHOLE
    return Scan.FILM_IN_FIELDS if pairs.count(Scan.FILM_IN_FIELDS) >= 0.25 * len(pairs) else Scan.FIELDS


def _is_pulled_down(frames: list[Timed[Native]]) -> bool:
    lengths = [after.time - before.time for before, after in itertools.pairwise(frames)]
    uneven = [abs(max(pair) / min(pair) - 1.5) < 0.05 for pair in itertools.pairwise(lengths)]
    return sum(uneven) >= max(6, 0.75 * len(uneven))


def _scan_of_pair(first: np.ndarray, second: np.ndarray) -> Scan | None:
    """Goes by which fields fit together. In video, a field is as near the one before it as the one after it."""
    first, second = _blocks_that_move(first, second)
    if not len(first):
        return None
    own = _combing(first, first)
    near, far = sorted([_combing(first, second), _combing(second, first)])
    motion = far - min(own, near)
    if motion < _LEAST_MOTION:
        return None
    lead = (near - own) / motion  # Near 1 if a frame's own two fields are of one moment.
    if lead < -0.5:
        return Scan.FILM_IN_FIELDS  # A field belongs to the next frame.
    return Scan.WHOLE if lead > 0.55 else Scan.FIELDS


def _blocks_that_move(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns [N, rows, columns] of each frame, so that a small subject has the same say as a pan."""
    down, across = (side // _BLOCK for side in first.shape)
    both = np.stack([first, second])[:, : down * _BLOCK, : across * _BLOCK].astype(np.int16)
    blocks = both.reshape(2, down, _BLOCK, across, _BLOCK).swapaxes(2, 3)
    change = np.abs(both[1] - both[0]).reshape(down, _BLOCK, -1).sum(1).reshape(down, across, _BLOCK).sum(2)
    rows, columns = np.nonzero(change >= max(change.max() / 8, _CODEC_NOISE * _BLOCK**2))
    some = slice(None, None, 1 + len(rows) // _MOST_BLOCKS)
    return blocks[0, rows[some], columns[some]], blocks[1, rows[some], columns[some]]


def _combing(top: np.ndarray, bottom: np.ndarray) -> float:
    """Returns how far each row is from its neighbours' mean, with the even rows of one frame and the odd of another."""
    woven = top.copy()
    woven[:, 1::2] = bottom[:, 1::2]
    return float(np.abs(np.diff(woven, 2, axis=1)).mean()) / 2
