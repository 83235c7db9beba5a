"""Turns a stream of source frames into the stream of output frames."""

import dataclasses
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.convert import cut_finder
from sepconv_lab.convert.timeline import Retiming, Timed
from sepconv_lab.errors import InputError
from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.media.picture import Picture
from sepconv_lab.models import hardware
from sepconv_lab.models.architecture import Architecture
from sepconv_lab.models.checkpoint import header, load_model
from sepconv_lab.models.ensemble import Ensemble, Method
from sepconv_lab.models.halving import Halving
from sepconv_lab.ops.separable.backends import choose_backend

ModelSource = str | os.PathLike[str] | Method
Between = Callable[[Fraction, Fraction], Tensor]  # The frame at a time, or within a tolerance of it.

_MOST_WORKERS = 4
_MOST_PIXELS_AT_ONCE = 2 * 1920 * 1088  # About 3 GB with the built-in model.


@dataclass
class Summary:
    """What a conversion did."""

    source_frames: int = 0
    output_frames: int = 0
    cuts: int = 0
    predictions: int = 0
    model_seconds: float = 0.0
    damaged_places: int = 0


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
    """A frame on its way out. Turning floats into codes is left to the thread that writes."""

    like: Native
    floats: np.ndarray | None = None  # None passes `like` itself through, untouched.

    def native(self) -> Native:
        return self.like if self.floats is None else colour.from_floats(self.floats, self.like)


@dataclass(frozen=True)
class Slot:
    """One output frame."""

    time: Fraction
    duration: Fraction
    before: tuple[int, int]  # The source frames and cuts that came before its own pair.


class Engine:
    def __init__(
        self,
        model: ModelSource,
        ensemble: int,
        device: str,
        precision: str,
        tolerance: Fraction,
        detect_cuts: bool,
        backend: str = "auto",
    ) -> None:
        self.ensemble, self.tolerance, self.detect_cuts = Ensemble(ensemble), tolerance, detect_cuts
        self.device = hardware.choose_device(device)
        self.precision = hardware.choose_precision(precision, self.device)
        if backend != "auto":
            choose_backend(backend, self.device.type)
        self.method: Method = load_model(model) if isinstance(model, str | os.PathLike) else model
        if backend != "auto" and isinstance(self.method, Architecture):
            self.method.backend = backend
        if isinstance(self.method, torch.nn.Module):
            self.method.to(self.device)
        self.summary = Summary()
        self._lock, self._predicting, self._since = threading.Lock(), 0, 0.0

    @property
    def settings(self) -> tuple[object, ...]:
        return self.ensemble, self.precision, self.tolerance, self.detect_cuts

    def fingerprint(self) -> str | None:
        """Of a model that is all weights and settings. Anyone's code could have changed unseen."""
        model = self.method
        if not (isinstance(model, Architecture) and model.is_all_ours):
            return None
        state = hashlib.sha256(repr(header(model)).encode())
        for weight in model.state_dict().values():
            state.update(weight.cpu().float().contiguous().numpy().tobytes())
        return state.hexdigest()

    def workers(self, width: int, height: int) -> int:
        """How many of `retime`'s jobs to run at once."""
        model = self.method
        if self.device.type != "cpu" or not (isinstance(model, Architecture) and model.prefers_a_frame_per_thread):
            return 1
        most = min(_MOST_WORKERS, _MOST_PIXELS_AT_ONCE // (width * height))
        return max((count for count in range(1, most + 1) if torch.get_num_threads() % count == 0), default=1)

    def retime(
        self, steps: Iterable[tuple[Timed[Source], Source | None]], retiming: Retiming, first_time: Fraction
    ) -> Iterator[tuple[Slot, Callable[[], Made]]]:
        """Each output frame, and the job that makes it."""
        for current, following in steps:
            before = self.summary.source_frames, self.summary.cuts
            self.summary.source_frames += 1
            pair = Pair(self, current.frame, following)
            for output in retiming.positions(current.time, current.duration, first_time):
                # Close output frames need a finer tolerance, or they would come out the same.
                spacing = output.duration / retiming.stretch / current.duration
                tolerance = max(min(self.tolerance, spacing / 4), Fraction(1, 2048))
                yield Slot(output.time, output.duration, before), pair.job(output.frame, tolerance)

    def between(self, frame0: Tensor, frame1: Tensor) -> Between:
        model = self.method
        if not (isinstance(model, Architecture) and model.takes_time):
            return Halving(frame0, frame1, lambda *pair: self._predict(self.ensemble.predict, model, *pair)).at
        if self.ensemble.size > 1:
            return lambda t, _: self._predict(self.ensemble.predict, model, frame0, frame1, float(t))
        prepared, lock = functools.cache(lambda: model.between(frame0, frame1)), threading.Lock()

        def at(t: float) -> Tensor:
            with lock:
                made_at = prepared()
            return made_at(t)

        return lambda t, _: self._predict(at, float(t))

    def _predict(self, predict: Callable[..., Tensor], *arguments: object) -> Tensor:
        self._clock(+1)
        try:
            with hardware.inference(self.device, self.precision):
                frame = predict(*arguments)
            if not frame.sum().isfinite():  # Also waits for a GPU.
                raise InputError("the model predicted NaN or infinity: try --precision float32, or another model")
            return frame
        finally:
            self._clock(-1)

    def _clock(self, change: int) -> None:
        """A prediction starts or ends. Time in which several run counts once."""
        with self._lock:
            now = time.perf_counter()
            self.summary.model_seconds += now - self._since if self._predicting else 0
            self.summary.predictions += change > 0
            self._predicting, self._since = self._predicting + change, now


class Pair:
    """Two neighbouring source frames. The last frame of all has no neighbour, and is held."""

    def __init__(self, engine: Engine, first: Source, last: Source | None) -> None:
        self.engine, self.first, self.last = engine, first, last

    @functools.cached_property
    def _between(self) -> Between | None:
        if self.last is None or colour.same_samples(self.first.native, self.last.native):
            return None
        if self.engine.detect_cuts and cut_finder.is_cut(self.first.preview, self.last.preview):
            self.engine.summary.cuts += 1
            return None
        tensors = [torch.from_numpy(each.floats)[None].to(self.engine.device) for each in (self.first, self.last)]
        if tensors[0].shape[1] != tensors[1].shape[1]:  # One of two images has alpha, so the other is opaque.
            tensors = [F.pad(each, (0, 0, 0, 0, 0, 4 - each.shape[1]), value=1.0) for each in tensors]
        model = self.engine.method
        if not (self.first.is_unbounded and isinstance(model, Architecture) and model.moves_pixels()):
            return self.engine.between(tensors[0], tensors[1])
        # The network sees the picture as it is shown, and its kernels filter the true values as further channels.
        shown = [_as_shown(each.floats[:3], each.native) for each in (self.first, self.last)]
        first, last = (torch.cat([torch.from_numpy(a)[None].to(b), b], 1) for a, b in zip(shown, tensors, strict=True))
        between = self.engine.between(first, last)
        lowest, highest = (reduce(torch.cat(tensors), (0, 2, 3), True) for reduce in (torch.amin, torch.amax))
        return lambda *when: between(*when)[:, 3:].clamp(lowest, highest)  # A bright light would ring far below zero.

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
        return lambda: Made(deeper, between(position, tolerance)[0].float().cpu().numpy())
