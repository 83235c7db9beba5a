"""What a video's marks of interlacing and pulldown ask for, where its pictures bear them out."""

import itertools
from enum import Enum
from fractions import Fraction

import numpy as np

from sepconv_lab.convert.read.footage import LOOKED_AT_FRAMES, Footage
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native

_PLACES = 6
_BROADCAST_FORMATS = ("mpegts", "mpeg")  # Their marks may change at any time.
_LEAST_MOTION = 0.15  # In 8-bit levels, between two fields.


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
    if not found:  # Nothing moves there, so nothing speaks against the mark.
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
    lumas = [colour.luma(each.frame) for each in frames]
    pairs = list(filter(None, itertools.starmap(_scan_of_pair, itertools.pairwise(lumas))))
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
    """By which fields fit together. In video, a field is as near the one before it as the one after it."""
    own = _combing(first, first)
    near, far = sorted([_combing(first, second), _combing(second, first)])
    motion = far - min(own, near)
    if motion < _LEAST_MOTION:
        return None
    lead = (near - own) / motion  # Near 1 if a frame's own two fields are of one moment.
    if lead < -0.5:
        return Scan.FILM_IN_FIELDS  # A field belongs to the next frame.
    return Scan.WHOLE if lead > 0.55 else Scan.FIELDS


def _combing(top: np.ndarray, bottom: np.ndarray) -> float:
    """How far each row is from the mean of its neighbours, with the even rows of one frame and the odd of another."""
    columns = slice(None, None, max(1, top.shape[1] // 256))
    woven = top[:, columns].astype(np.float32)
    woven[1::2] = bottom[1::2, columns]
    return float(np.abs(np.diff(woven, 2, axis=0)).mean()) / 2
