"""The model as a conversion uses it: on its device, from several threads, checked and timed."""

import contextlib
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from sepconv_lab.checkpoints.model_files import header, load_model
from sepconv_lab.convert.threads import made_early, parallel_map, torch_workers
from sepconv_lab.inference import devices
from sepconv_lab.inference.ensemble import Ensemble, Method
from sepconv_lab.inference.recursion import RecursiveInterpolator
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.neighbours import Neighbours, PairFlows
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.utils.errors import InputError

T = TypeVar("T")
ModelSource = str | os.PathLike[str] | Method
Between = Callable[[Fraction, Fraction], Tensor]  # The frame at a time, or within a tolerance of it.

_MOST_WORKERS = 4
_MOST_PIXELS_AT_ONCE = 2 * 1920 * 1088  # About 3 GB with `crisp`.
_MOST_PIXELS_AHEAD = 64 * 1920 * 1088  # About 2 GB of frames that wait for a GPU.


@dataclass
class Summary:
    """What a conversion did."""

    source_frames: int = 0
    output_frames: int = 0
    cuts: int = 0
    predictions: int = 0
    model_seconds: float = 0.0
    damaged_places: int = 0


class Span(NamedTuple):
    """Two frames as the model takes them, but still on the CPU."""

    frames: tuple[Tensor, Tensor]
    duration: Fraction
    flow: Callable[[], Any]


def _once(make: Callable[[], T]) -> Callable[[], T]:
    """Whichever thread asks first makes it, and the others wait."""
    remembered, lock = functools.cache(make), threading.Lock()

    def get() -> T:
        with lock:
            return remembered()

    return get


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
        grain: str = "auto",
    ) -> None:
        if grain not in ("auto", "off"):
            raise InputError(f"--grain must be auto or off, not {grain!r}")
        self.matches_grain = grain == "auto"
        self.ensemble, self.tolerance, self.detect_cuts = Ensemble(ensemble), tolerance, detect_cuts
        self.device = devices.choose_device(device)
        self.precision = devices.choose_precision(precision, self.device)
        if backend != "auto":
            choose_backend(backend, self.device.type)
        self.method: Method = load_model(model) if isinstance(model, str | os.PathLike) else model
        is_ours = isinstance(self.method, Architecture) and self.method.is_built_in_only
        if precision == "auto" and not is_ours:  # Half precision ruins a network that keeps coordinates in it.
            self.precision = "float32"
        if backend != "auto" and isinstance(self.method, Architecture):
            self.method.backend = backend
        if isinstance(self.method, torch.nn.Module):
            self.method.to(self.device)
        self.summary = Summary()
        self._searchers: Executor | None = None
        self._lock, self._predicting, self._since = threading.Lock(), 0, 0.0

    @property
    def settings(self) -> tuple[object, ...]:
        return self.ensemble, self.precision, self.tolerance, self.detect_cuts, self.matches_grain

    def fingerprint(self) -> str | None:
        """Of a model that is all weights and settings. Anyone's code could have changed unseen."""
        model = self.method
        if not (isinstance(model, Architecture) and model.is_built_in_only):
            return None
        state = hashlib.sha256(repr(header(model)).encode())
        for weight in model.state_dict().values():
            state.update(weight.cpu().float().contiguous().numpy().tobytes())
        return state.hexdigest()

    def workers(self, width: int, height: int) -> int:
        """How many frames to make at once."""
        model = self.method
        if self.device.type != "cpu" or not (isinstance(model, Architecture) and model.prefers_a_frame_per_thread):
            return 1
        most = min(_MOST_WORKERS, _MOST_PIXELS_AT_ONCE // (width * height))
        return max((count for count in range(1, most + 1) if torch.get_num_threads() % count == 0), default=1)

    @contextlib.contextmanager
    def running(self, jobs: Iterable[Callable[[], T]], width: int, height: int) -> Iterator[Iterator[T]]:
        """The jobs' results in order. While a GPU makes one frame, the CPU's cores search the motion of later ones."""
        model = self.method
        searches = isinstance(model, Architecture) and model.sees_neighbours and model.searches_on_a_cpu
        if self.device.type == "cpu" or not searches or self.ensemble.size > 1:
            with parallel_map(jobs, self.workers(width, height)) as results:
                yield results
            return
        count = max(1, min(torch.get_num_threads(), _MOST_PIXELS_AHEAD // (width * height)))
        try:
            with torch_workers(count) as self._searchers:
                yield (job() for job in made_early(jobs, 2 * count))  # Making a job starts its search.
        finally:
            self._searchers = None

    def between(self, own: Span, before: Span | None, after: Span | None) -> Between:
        model, frames = self.method, _once(lambda: [each.to(self.device) for each in own.frames])
        if not (isinstance(model, Architecture) and model.makes_any_time):
            frame0, frame1 = frames()
            return RecursiveInterpolator(
                frame0, frame1, lambda *pair: self._predict(self.ensemble.predict, model, *pair)
            ).at
        earlier, later = (float(each.duration / own.duration) if each else 1.0 for each in (before, after))
        if self.ensemble.size > 1:
            outer = Neighbours(
                before.frames[0] if before else None, after.frames[1] if after else None, (earlier, later)
            )
            around = outer.changed(lambda each: each.to(self.device)) if before or after else None
            return lambda t, _: self._predict(self.ensemble.predict, model, *frames(), float(t), around)

        @_once
        def prepared() -> Callable[[float], Tensor]:
            frame0, frame1 = frames()
            if not model.sees_neighbours:
                return model.between(frame0, frame1)
            # The latest first: the job before this one is making the others.
            last, middle, first = (each.flow() if each else None for each in (after, own, before))
            return model.with_neighbours(frame0, frame1, PairFlows(middle, first, last, (earlier, later)))

        return lambda t, _: self._predict(lambda: prepared()(float(t)))

    def span(self, frame0: Tensor, frame1: Tensor, duration: Fraction) -> Span:
        def search() -> Any:
            model = cast(Architecture, self.method)
            device = "cpu" if model.searches_on_a_cpu else self.device
            return model.estimate_flow(frame0.to(device), frame1.to(device))

        flow = self._searchers.submit(search).result if self._searchers else _once(search)
        return Span((frame0, frame1), duration, flow)

    def _predict(self, predict: Callable[..., Tensor], *arguments: object) -> Tensor:
        self._clock(+1)
        try:
            with devices.inference(self.device, self.precision):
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
