"""Turns a stream of source frames into the stream of output frames."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F

from sepconv_lab.convert.interpolate.engine import Between, Engine, Span
from sepconv_lab.convert.timeline import Retiming, Timed
from sepconv_lab.media import colour, cut_finder
from sepconv_lab.media.colour import Native
from sepconv_lab.media.grain import with_grain
from sepconv_lab.media.picture import Picture
from sepconv_lab.nn.architecture import Architecture

_MOST_UNEVEN = 4  # A neighbour that is more times as far, or as near, says little about a pair's motion.


class Source:
    """A source frame, with all that can be worked out before the model sees it."""

    def __init__(self, native: Native) -> None:
        self.native, self.floats = native, colour.to_floats(native)
        self.is_unbounded = isinstance(native, Picture) and native.pixels.dtype.kind == "f"
        self.preview = cut_finder.preview(_as_shown(self.floats[:3], native) if self.is_unbounded else self.floats[:3])


def _as_shown(floats: np.ndarray, like: Native) -> np.ndarray:
    """Float pixels as a model knows pictures: in 0..1, and not in linear light."""
    light = floats.clip(0, None)
    return (light / (1 + light)) ** (1 / 2.2) if getattr(like, "is_linear", False) or light.max() > 1 else light


def sources(steps: Iterable[tuple[Timed[Native], Native | None]]) -> Iterator[tuple[Timed[Source], Source | None]]:
    """The frame that ends one step begins the next, and is prepared once."""
    last = None
    for current, following in steps:
        first = last if last and last.native is current.frame else Source(current.frame)
        last = None if following is None else Source(following)
        yield Timed(first, current.time, current.duration), last


@dataclass(frozen=True)
class Made:
    """A frame on its way out. Its grain, and turning floats into codes, are left to the thread that writes."""

    like: Native
    floats: np.ndarray | None = None  # None passes `like` itself through, untouched.
    finish: Callable[[np.ndarray], np.ndarray] = np.asarray

    def native(self) -> Native:
        return self.like if self.floats is None else colour.from_floats(self.finish(self.floats), self.like)


@dataclass(frozen=True)
class Slot:
    """One output frame."""

    time: Fraction
    duration: Fraction
    before: tuple[int, int]  # The source frames and cuts that came before its own pair.


def retime(
    engine: Engine,
    steps: Iterable[tuple[Timed[Source], Source | None]],
    retiming: Retiming,
    first_time: Fraction,
    since: Fraction = Fraction(0),
) -> Iterator[tuple[Slot, Callable[[], Made]]]:
    """Each output frame, and the job that makes it. A step that ends by `since` is only a neighbour."""
    pairs = ((current, Pair(engine, current.frame, following, current.duration)) for current, following in steps)
    previous, upcoming = None, next(pairs, None)
    while upcoming:
        (current, pair), read_on = upcoming, functools.cache(lambda: next(pairs, None))
        # The next step is read no sooner than a model needs it, since the frames may be coming from a camera.
        pair.before, pair.after = previous, functools.partial(_pair_of, read_on)
        if not since or current.time + current.duration > since:
            before = engine.summary.source_frames, engine.summary.cuts
            engine.summary.source_frames += 1
            for output in retiming.positions(current.time, current.duration, first_time):
                # Close output frames need a finer tolerance, or they would come out the same.
                spacing = output.duration / retiming.stretch / current.duration
                tolerance = max(min(engine.tolerance, spacing / 4), Fraction(1, 2048))
                yield Slot(output.time, output.duration, before), pair.job(output.frame, tolerance)
        previous, upcoming = pair.alone(), read_on()


def _pair_of(read: Callable[[], "tuple[Timed[Source], Pair] | None"]) -> "Pair | None":
    return step[1] if (step := read()) else None


class Pair:
    """Two source frames in a row. The last frame of all has no partner, and is held."""

    def __init__(self, engine: Engine, first: Source, last: Source | None, duration: Fraction = Fraction(1)) -> None:
        self.engine, self.first, self.last, self.duration = engine, first, last, duration
        self.before: Pair | None = None
        self.after: Callable[[], Pair | None] = lambda: None

    def alone(self) -> "Pair":
        """Pairs that point to each other would keep the whole film in memory."""
        self.before, self.after = None, lambda: None
        self.__dict__.pop("_between", None)
        return self

    @functools.cached_property
    def _changes(self) -> bool:
        return self.last is not None and not colour.same_samples(self.first.native, self.last.native)

    @functools.cached_property
    def _is_cut(self) -> bool:
        return self.last is not None and cut_finder.is_cut(self.first.preview, self.last.preview)

    @property
    def _carries_true_values(self) -> bool:
        """The network sees the picture as it is shown, and its kernels filter the true values as further channels."""
        model = self.engine.method
        return self.first.is_unbounded and isinstance(model, Architecture) and model.moves_pixels()

    @functools.cached_property
    def _span(self) -> Span:
        assert self.last is not None
        ends = self.first, self.last
        tensors = [torch.from_numpy(each.floats)[None] for each in ends]
        if tensors[0].shape[1] != tensors[1].shape[1]:  # One of two images has alpha, so the other is opaque.
            tensors = [F.pad(each, (0, 0, 0, 0, 0, 4 - each.shape[1]), value=1.0) for each in tensors]
        if self._carries_true_values:
            shown = [torch.from_numpy(_as_shown(each.floats[:3], each.native))[None] for each in ends]
            tensors = [torch.cat([seen.to(true), true], 1) for seen, true in zip(shown, tensors, strict=True)]
        return self.engine.span(tensors[0], tensors[1], self.duration)

    def _beside(self, other: "Pair | None") -> Span | None:
        """Never across a cut, even where cuts are interpolated."""
        if other is None or not other._changes or other._is_cut:
            return None
        is_even = max(self.duration, other.duration) < _MOST_UNEVEN * min(self.duration, other.duration)
        return other._span if is_even and other._span.frames[0].shape == self._span.frames[0].shape else None

    @functools.cached_property
    def _between(self) -> Between | None:
        if not self._changes:
            return None
        if self.engine.detect_cuts and self._is_cut:
            self.engine.summary.cuts += 1
            return None
        looks_around = getattr(self.engine.method, "sees_neighbours", False) and not self._is_cut
        before, after = map(self._beside, (self.before, self.after()) if looks_around else (None, None))
        between = self.engine.between(self._span, before, after)
        if not self._carries_true_values:
            return between
        true = torch.cat([each[:, 3:] for each in self._span.frames])
        lowest, highest = (reduce(true, (0, 2, 3), True) for reduce in (torch.amin, torch.amax))
        return lambda *when: (
            between(*when)[:, 3:].cpu().clamp(lowest, highest)
        )  # A bright light would ring far below zero.

    def job(self, position: Fraction, tolerance: Fraction) -> Callable[[], Made]:
        """Only the model's work is left to the job."""
        if position <= tolerance or self.last is None or (between := self._between) is None:
            return functools.partial(Made, self.first.native)
        if 1 - position <= tolerance:
            return functools.partial(Made, self.last.native)
        deeper = max(
            self.first.native, self.last.native, key=lambda each: getattr(getattr(each, "pixels", None), "itemsize", 0)
        )
        if isinstance(deeper, Picture) and not all(
            getattr(each.native, "is_grey", False) for each in (self.first, self.last)
        ):
            deeper = dataclasses.replace(deeper, is_grey=False, icc_profile=None) if deeper.is_grey else deeper
        grain = functools.partial(with_grain, first=self.first.floats, last=self.last.floats, t=position)
        finish = grain if self.engine.matches_grain else np.asarray
        return lambda: Made(deeper, between(position, tolerance)[0].float().cpu().numpy(), finish)
