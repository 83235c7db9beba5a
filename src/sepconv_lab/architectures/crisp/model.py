"""The model: guesses, two networks, and the operator."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.crisp.network import Finish, Finisher, Weigher
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.architectures.crisp.scene import Scene, Sight, sight_of
from sepconv_lab.architectures.motion_prior.alignment import Alignment, Candidates, mix, revised
from sepconv_lab.architectures.motion_prior.estimators import Estimator, patches
from sepconv_lab.architectures.motion_prior.guesses import both_ways
from sepconv_lab.architectures.motion_prior.model import MotionPrior
from sepconv_lab.errors import InputError
from sepconv_lab.models.architecture import Attempt, Time
from sepconv_lab.models.kernel_architecture import KernelArchitecture
from sepconv_lab.models.layers import initialise
from sepconv_lab.models.neighbours import Links, Spans
from sepconv_lab.ops.precision import full_precision

# A frame of up to so many pixels is made whole, and a larger one in strips of about a third as many.
_WHOLE_PIXELS = 1920 * 1200
_STRIP_MARGIN, _COARSEST = 48, 8  # Rows beyond a strip that the networks see, and pixels in their largest step.


class Plan(NamedTuple):
    finish: Finish
    sight: Sight


class Crisp(KernelArchitecture):
    takes_time = builds_on_meta = sees_neighbours = normalises_kernels = True
    normalises_inputs = True  # Its networks see differences and ratios, and never a colour.
    pads_early = False
    size_multiple = 2
    estimator: Estimator = staticmethod(patches)
    obstacle_to_export = MotionPrior.obstacle_to_export
    prefers_a_frame_per_thread = MotionPrior.prefers_a_frame_per_thread

    def __init__(self, width: int = 16, kernel_size: int = 5) -> None:
        """As in the paper's U-Net, `width` would be the channels at full resolution: cells have twice as many."""
        super().__init__()
        self.kernel_size = kernel_size
        self.weigher, self.finisher = Weigher(2 * width), Finisher(2 * width, kernel_size)
        initialise(self, [], "centre")
        with torch.no_grad():  # So that it starts close to `Flow`.
            for head in (self.weigher.revisions, self.finisher.kernels, self.finisher.choices):
                head.weight.mul_(0.02)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        t: Time = 0.5,
        before: Tensor | None = None,
        after: Tensor | None = None,
        spans: Spans = (1.0, 1.0),
    ) -> Tensor:
        """`before` is a frame from before `frame0`, and `after` from after `frame1`, each by its span."""
        for other in (frame1, before, after):
            self.check_inputs(frame0, frame0 if other is None else other, t)
        if len(spans) != 2 or not all(0 < span < math.inf for span in spans):
            raise InputError(f"spans must be two numbers above 0, not {spans}")
        earlier = None if before is None else self.link(before, frame0)
        later = None if after is None else self.link(frame1, after)
        return self.among(frame0, frame1, Links(self.link(frame0, frame1), earlier, later, spans))(t)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        self.check_inputs(frame0, frame1)
        return self.among(frame0, frame1, Links(self.link(frame0, frame1)))

    def link(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        with full_precision(frame0.device):
            return both_ways(self.estimator, self.padded(frame0), self.padded(frame1))

    def among(self, frame0: Tensor, frame1: Tensor, links: Links) -> Callable[[Time], Tensor]:
        if not len(frame0):
            return lambda _: torch.empty_like(frame0)
        with full_precision(frame0.device):
            paths = None if links.before is None and links.after is None else Paths(links)
            scene = Scene(self.padded(frame0), self.padded(frame1), links.own, paths)

        def at(t: Time) -> Tensor:
            # On a CPU its own float32 kernels are quicker than half precision.
            with full_precision(frame0.device) if frame0.device.type == "cpu" else contextlib.nullcontext():
                return self.cropped(self._in_strips(scene, t), frame0).to(frame0.dtype)

        return at

    def _in_strips(self, scene: Scene, t: Time) -> Tensor:
        whole, (height, width) = Alignment.at(scene, t), scene.size
        step = max(_WHOLE_PIXELS // 3 // width // _COARSEST * _COARSEST, 2 * _STRIP_MARGIN)
        step, strips = height if height * width <= _WHOLE_PIXELS else step, []
        for first in range(0, height, step):
            top, bottom = max(first - _STRIP_MARGIN, 0), min(first + step + _STRIP_MARGIN, height)
            region = whole.crop(top, 0, bottom - top, width)
            strips.append(
                self._attempt(sight_of(region), region.candidates).prediction[:, :, first - top :][:, :, :step]
            )
        return strips[0] if len(strips) == 1 else torch.cat(strips, 2)

    def _attempt(self, sight: Sight, candidates: Candidates) -> Attempt:
        features, revisions = self.weigher(sight)
        with full_precision(features.device):
            frames, shares = mix(revised(sight.belief, sight.cues, revisions.to(sight.cues.dtype)), candidates)
        return Attempt(self, Plan(self.finisher(features, sight, frames, shares), sight), frames.unbind(1))

    def make(self, plan: Plan, frames: Sequence[Tensor]) -> Tensor:
        (repairs, faint, still), sight = plan
        filtered = repairs.applied_at_once(self, frames)
        filtered = self.synthesise(plan, *frames) if filtered is None else filtered
        return self.finished(torch.lerp(filtered.addcmul(faint, sight.layer), sight.blend, still), frames)

    def synthesise(self, plan: Plan, frame0: Tensor, frame1: Tensor) -> Tensor:
        kernels = plan.finish.repairs.kernels(slice(0, frame0.shape[2]), frame0.shape[3])
        return self.apply_kernels((frame0, frame1), kernels)

    def one_sided(self, attempt: Attempt) -> list[Tensor]:
        return []  # Its motion is found for it.

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        region = Alignment.at(Scene(self.padded(frame0), self.padded(frame1), self.estimator), 0.5)
        repairs = self._attempt(sight_of(region), region.candidates).plan.finish.repairs
        return [self.weights_at(repairs.kernels(slice(y, y + 1), region.width), 0, x) for y, x in points]

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        from sepconv_lab.architectures.motion_prior.crops import AlignedStream

        return AlignedStream(triplets, size, seed, functools.partial(Scene, estimator=self.estimator), sight_of)

    def attempt_crops(self, batch: Any) -> tuple[Attempt, Tensor]:
        return self._attempt(batch.evidence, batch.weighted), batch.truth

    def compile_network(self) -> None:
        self.weigher.compile()
