"""The model: candidates, two networks, and the operator."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.crisp.network import CandidateNetwork, Refinement, RefinementNetwork
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.architectures.crisp.scene import NetworkInputs, Scene, network_inputs
from sepconv_lab.errors import InputError
from sepconv_lab.motion.alignment import Alignment, Warp, mix, revised
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.motion.candidates import bidirectional_flow
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.nn.architecture import Attempt, Time
from sepconv_lab.nn.layers import initialise
from sepconv_lab.nn.neighbours import PairFlows, Spans
from sepconv_lab.nn.strips import in_strips
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.triton_guard import following

# A frame of up to so many pixels is made whole, and a larger one in strips of about a third as many.
_WHOLE_PIXELS = 1920 * 1200
_STRIP_MARGIN, _COARSEST = 48, 8  # Rows beyond a strip that the networks see, and pixels in their largest step.


class Plan(NamedTuple):
    refinement: Refinement
    inputs: NetworkInputs
    logits: Tensor  # The candidates', as revised.


class Crisp(MotionArchitecture):
    builds_on_meta = sees_neighbours = normalises_kernels = True
    normalises_inputs = True  # Its networks see differences and ratios, and never a colour.
    pads_early = False
    size_multiple = 2

    def __init__(self, width: int = 16, kernel_size: int = 5) -> None:
        """As in the paper's U-Net, `width` would be the channels at full resolution: cells have twice as many."""
        super().__init__()
        self.kernel_size = kernel_size
        self.weigher, self.finisher = CandidateNetwork(2 * width), RefinementNetwork(2 * width, kernel_size)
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
        earlier = None if before is None else self.estimate_flow(before, frame0)
        later = None if after is None else self.estimate_flow(frame1, after)
        return self.with_neighbours(
            frame0, frame1, PairFlows(self.estimate_flow(frame0, frame1), earlier, later, spans)
        )(t)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        self.check_inputs(frame0, frame1)
        return self.with_neighbours(frame0, frame1, PairFlows(self.estimate_flow(frame0, frame1)))

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> Any:
        with full_precision(frame0.device):
            return bidirectional_flow(self.estimator, self.padded(frame0), self.padded(frame1))

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[Time], Tensor]:
        if not len(frame0):
            return lambda _: torch.empty_like(frame0)
        with full_precision(frame0.device), following(self.backend):
            flows = flows.changed(lambda each: each.to(frame0.device))
            paths = None if flows.before is None and flows.after is None else Paths(flows)
            scene = Scene(self.padded(frame0), self.padded(frame1), flows.own, paths)

        @following(self.backend)
        def at(t: Time) -> Tensor:
            # On a CPU its own float32 kernels are quicker than half precision.
            with full_precision(frame0.device) if frame0.device.type == "cpu" else contextlib.nullcontext():
                return self.cropped(self._in_strips(scene, t), frame0).to(frame0.dtype)

        return at

    def _in_strips(self, scene: Scene, t: Time) -> Tensor:
        whole, (height, width) = Alignment.at(scene, t), scene.size
        step = max(_WHOLE_PIXELS // 3 // width // _COARSEST * _COARSEST, 2 * _STRIP_MARGIN)

        def make(rows: slice) -> Tensor:
            region = whole.crop(rows.start, 0, rows.stop - rows.start, width)
            return self._attempt(network_inputs(region), region.warp).prediction

        return in_strips(make, height, height if height * width <= _WHOLE_PIXELS else step, _STRIP_MARGIN)

    def _attempt(self, inputs: NetworkInputs, warp: Warp) -> Attempt:
        hidden, revisions = self.weigher(inputs)
        with full_precision(hidden.device):
            logits = revised(inputs.logits, inputs.features, revisions.to(inputs.features.dtype))
            frames, shares = mix(logits, warp)
        return Attempt(self, Plan(self.finisher(hidden, inputs, frames, shares), inputs, logits), frames.unbind(1))

    def make(self, plan: Plan, frames: Sequence[Tensor]) -> Tensor:
        (residuals, faint, still), inputs, _ = plan
        filtered = residuals.apply_fused(self, frames)
        filtered = self.synthesise(plan, *frames) if filtered is None else filtered
        return self.finished(torch.lerp(filtered.addcmul(faint, inputs.layer), inputs.blend, still), frames)

    def synthesise(self, plan: Plan, frame0: Tensor, frame1: Tensor) -> Tensor:
        kernels = plan.refinement.residuals.kernels(slice(0, frame0.shape[2]), frame0.shape[3])
        return self.apply_kernels((frame0, frame1), kernels)

    def one_sided(self, attempt: Attempt) -> list[Tensor]:
        return []  # Its motion is found for it.

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        region = Alignment.at(Scene(self.padded(frame0), self.padded(frame1), self.estimator), 0.5)
        residuals = self._attempt(network_inputs(region), region.warp).plan.refinement.residuals
        return [self.weights_at(residuals.kernels(slice(y, y + 1), region.width), 0, x) for y, x in points]

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        from sepconv_lab.motion.crops import AlignedStream

        # Not a bound method, or a loader's workers would be sent the model.
        return AlignedStream(triplets, size, seed, partial(self._scene, estimator=self.estimator), network_inputs)

    @staticmethod
    def _scene(frame0: Tensor, frame1: Tensor, estimator: Estimator) -> Scene:
        return Scene(frame0, frame1, estimator)

    def attempt_crops(self, batch: Any) -> tuple[Attempt, Tensor]:
        return self._attempt(batch.inputs, batch.weighted), batch.truth

    def compile_network(self) -> None:
        self.weigher.compile()
