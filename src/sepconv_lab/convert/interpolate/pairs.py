"""Turns a stream of source frames into the stream of output frames."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from sepconv_lab.convert.interpolate import text
from sepconv_lab.convert.interpolate.ends import Ends, Source
from sepconv_lab.convert.interpolate.engine import Between, Engine, Span
from sepconv_lab.convert.timeline import Retiming, Timed
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.media.jumps import EARLIER_PAIRS, Change
from sepconv_lab.nn.architecture import Architecture

_MOST_UNEVEN = 4  # A neighbour that is more times as far, or as near, says little about a pair's motion.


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

    native: Callable[[], Native]
    is_new: bool = True


def as_it_is(native: Native) -> Made:
    return Made(lambda: native, is_new=False)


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
    pairs = _pairs(engine, steps)
    upcoming = next(pairs, None)
    while upcoming:
        (current, pair), read_on = upcoming, functools.cache(lambda: next(pairs, None))
        # The next step is read no sooner than a model needs it, since the frames may be coming from a camera.
        pair.after = functools.partial(_pair_of, read_on)
        if not since or current.time + current.duration > since:
            before = engine.summary.source_frames, engine.summary.cuts
            engine.summary.source_frames += 1
            for output in retiming.positions(current.time, current.duration, first_time):
                # Close output frames need a finer tolerance, or they would come out the same.
                spacing = output.duration / retiming.stretch / current.duration
                tolerance = max(min(engine.tolerance, spacing / 4), Fraction(1, 2048))
                yield Slot(output.time, output.duration, before), pair.job(output.frame, tolerance)
        upcoming = read_on()
        pair.let_go()


def _pairs(
    engine: Engine, steps: Iterable[tuple[Timed[Source], Source | None]]
) -> Iterator[tuple[Timed[Source], "Pair"]]:
    pair = None
    for current, following in steps:
        pair = Pair(engine, current.frame, following, current.duration, before=pair)
        yield current, pair


def _pair_of(read: Callable[[], "tuple[Timed[Source], Pair] | None"]) -> "Pair | None":
    return step[1] if (step := read()) else None


class Pair:
    """Two source frames in a row. The last frame of all has no partner, and is held."""

    def __init__(
        self,
        engine: Engine,
        first: Source,
        last: Source | None,
        duration: Fraction = Fraction(1),
        before: "Pair | None" = None,
    ) -> None:
        self.engine, self.first, self.last, self.duration = engine, first, last, duration
        self.before = before
        self.after: Callable[[], Pair | None] = lambda: None
        self.change = Change(first.preview, last.preview, float(duration)) if last else None
        self.earlier: list[Change] = []
        if before and before.change:
            self.earlier = [*before.earlier, before.change][-EARLIER_PAIRS:]

    def let_go(self) -> None:
        """Pairs that point to each other would keep the whole film in memory."""
        self.before, self.after = None, lambda: None
        self.__dict__.pop("_between", None)

    @functools.cached_property
    def _changes(self) -> bool:
        return self.last is not None and not colour.same_samples(self.first.native, self.last.native)

    def _is_cut(self, after: "Pair | None") -> bool:
        return self.change is not None and self.change.is_cut(self.earlier, after.change if after else None)

    @functools.cached_property
    def _ends(self) -> Ends:
        assert self.last is not None
        model = self.engine.method
        return Ends(self.first, self.last, isinstance(model, Architecture) and model.moves_pixels())

    @functools.cached_property
    def _span(self) -> Span:
        frame0, frame1 = self._ends.tensors()
        return self.engine.span(frame0, frame1, self.duration)

    def _beside(self, other: "Pair | None") -> Span | None:
        """Never across a cut, even where cuts are interpolated. What follows the next pair is not yet known."""
        if other is None or not other._changes or other._is_cut(self if other is self.before else None):
            return None
        is_even = max(self.duration, other.duration) < _MOST_UNEVEN * min(self.duration, other.duration)
        is_alike = other._ends.box == self._ends.box and other._span.frames[0].shape == self._span.frames[0].shape
        return other._span if is_even and is_alike else None

    @functools.cached_property
    def _between(self) -> Between | None:
        if not self._changes:
            return None
        assert self.change is not None
        # A camera's next frame has to be waited for.
        is_cut = self.change.may_be_a_cut(self.earlier) and self._is_cut(self.after())
        if self.engine.detect_cuts and is_cut:
            self.engine.summary.cuts += 1
            return None
        if is_cut or not getattr(self.engine.method, "sees_neighbours", False):
            return self.engine.between(self._span, None, None)
        return self.engine.between(self._span, self._beside(self.before), self._beside(self.after()))

    @functools.cached_property
    def _step(self) -> text.Step | None:
        return text.Step.between(self.first.edges, self.last.edges) if self.last else None

    @functools.cached_property
    def _changing_text(self) -> list[text.Window]:
        before = self.before._step if self.before else None
        if before is None or self._step is None:
            return []
        # A camera's next frame has to be waited for.
        if not (getattr(self.engine.method, "sees_neighbours", False) or text.may_have_ended(before, self._step)):
            return []
        following = self.after()
        if following is None or following._step is None:
            return []
        return text.changing_text(before, self._step, following._step, self.first.edges.step)

    def job(self, position: Fraction, tolerance: Fraction) -> Callable[[], Made]:
        """Only the model's work is left to the job."""
        if position <= tolerance or self.last is None or (between := self._between) is None:
            return functools.partial(as_it_is, self.first.native)
        if 1 - position <= tolerance:
            return functools.partial(as_it_is, self.last.native)
        ends, matches_grain, held = self._ends, self.engine.matches_grain, self._changing_text

        def make() -> Made:
            floats = between(position, tolerance)[0].float().cpu().numpy()
            return Made(functools.partial(ends.native, floats, position, matches_grain, held))

        return make
