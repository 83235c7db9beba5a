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
from sepconv_lab.motion.alignment import Alignment, Warp, mix, revised
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.motion.candidates import bidirectional_flow
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.nn import checks
from sepconv_lab.nn.batch import Batch, ModelOutput, Time
from sepconv_lab.nn.compiling import Compiler
from sepconv_lab.nn.layers import initialise
from sepconv_lab.nn.neighbours import PairFlows, Spans
from sepconv_lab.nn.strips import in_strips, whole_frames
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.triton_guard import following
from sepconv_lab.utils.errors import InputError

# A frame of up to so many pixels is made whole, and a larger one in strips of about a third as many.
_WHOLE_PIXELS = 1920 * 1200
_STRIP_MARGIN, _COARSEST = 48, 8  # Rows beyond a strip that the networks see, and pixels in their largest step.


class Refined(NamedTuple):
    """What the two networks make of a region."""

    frames: Sequence[Tensor]  # The two inputs, aligned.
    refinement: Refinement
    inputs: NetworkInputs
    logits: Tensor  # The candidates', as revised.


class Crisp(MotionArchitecture):
    builds_on_meta = sees_neighbours = normalises_kernels = True
    normalises_inputs = True  # Its networks see differences and ratios, and never a colour.
    network_sees_frames = False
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
            if other is not None:
                checks.check_inputs(frame0, other)
        if len(spans) != 2 or not all(0 < span < math.inf for span in spans):
            raise InputError(f"spans must be two numbers above 0, not {spans}")
        earlier = None if before is None else self.estimate_flow(before, frame0)
        later = None if after is None else self.estimate_flow(frame1, after)
        flows = PairFlows(self.estimate_flow(frame0, frame1), earlier, later, spans)
        return self.with_neighbours(frame0, frame1, flows)(t)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[Time], Tensor]:
        checks.check_inputs(frame0, frame1)
        return self.with_neighbours(frame0, frame1, PairFlows(self.estimate_flow(frame0, frame1)))

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[Time], Tensor]:
        if not len(frame0):
            return lambda _: torch.empty_like(frame0)
        with following(self.backend):
            motion = self.estimate_motion(frame0, frame1, flows)
        return self.at_any_time(frame0, frame1, motion)

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> Any:
        with full_precision(frame0.device):
            return bidirectional_flow(self.estimator, self.padded(frame0), self.padded(frame1))

    def estimate_motion(self, frame0: Tensor, frame1: Tensor, flows: PairFlows | None = None) -> Any:
        flows = flows or PairFlows(self.estimate_flow(frame0, frame1))
        with full_precision(frame0.device):
            flows = flows.changed(lambda flow: flow.to(frame0.device))
            paths = Paths(flows) if flows.has_neighbours else None
            return Scene(self.padded(frame0), self.padded(frame1), flows.own, paths)

    def run_frames(self, batch: Batch, motion: Any) -> ModelOutput:
        """Strips keep no plan. `plan` makes one for the whole frame."""
        with self._network_precision(batch.frame0.device):
            prediction = self._in_strips(Alignment.at(motion, batch.t), batch.frame0[:1])
        return ModelOutput(self.cropped(prediction, batch.frame0), batch.frames, None, self)

    def _network_precision(self, device: torch.device) -> contextlib.AbstractContextManager[object]:
        if device.type == "cpu":  # Its own float32 kernels are quicker than half precision.
            return full_precision(device)
        return contextlib.nullcontext()

    def _in_strips(self, whole: Alignment, frame: Tensor) -> Tensor:
        def make(rows: slice) -> list[Tensor]:
            region = whole.crop(rows.start, 0, rows.stop - rows.start, whole.width)
            return [self.run_region(region).prediction]

        step = whole.height
        if self.strip_rows or whole.height * whole.width > _WHOLE_PIXELS:
            step = self.strip_height(frame, _WHOLE_PIXELS // 3, 2 * _STRIP_MARGIN) or step
        margin = _STRIP_MARGIN + (self.kernel_reach or 0)
        return in_strips(make, whole.height, step + -step % _COARSEST, margin + -margin % _COARSEST)

    def run_region(self, region: Alignment) -> ModelOutput:
        return self.run_aligned(network_inputs(region), region.warp)

    def run_aligned(self, inputs: NetworkInputs, warp: Warp) -> ModelOutput:
        return self.render_refined(self.refine(inputs, warp))

    def refine(self, inputs: NetworkInputs, warp: Warp) -> Refined:
        hidden, revisions = self.weigher(inputs)
        with full_precision(hidden.device):
            logits = revised(inputs.logits, inputs.features, revisions.to(inputs.features.dtype))
            frames, shares = mix(logits, warp)
        refinement = self.finisher(hidden, inputs, frames, shares)
        return Refined(frames.unbind(1), refinement, inputs, logits)

    def render_refined(self, refined: Refined) -> ModelOutput:
        residuals, faint, still = refined.refinement
        output = self.filter_aligned(refined.frames, residuals)
        with_faint_overlays = output.prediction.addcmul(faint, refined.inputs.layer)
        output.prediction = torch.lerp(with_faint_overlays, refined.inputs.blend, still)
        return output

    def plan(self, batch: Batch) -> Sequence[Tensor]:
        with following(self.backend), self._network_precision(batch.frame0.device), whole_frames():
            region = Alignment.at(self.estimate_motion(*batch.frames), batch.t)
            kernels = self.run_region(region).plan
        return [self.cropped(kernel, batch.frame0) for kernel in kernels]

    def one_sided(self, output: ModelOutput) -> list[Tensor]:
        return []  # Its motion is found for it.

    def crop_alignment(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        # Not a bound method, or a loader's workers would be sent the model.
        return partial(self._scene, estimator=self.estimator), network_inputs

    @staticmethod
    def _scene(frame0: Tensor, frame1: Tensor, estimator: Estimator) -> Scene:
        return Scene(frame0, frame1, estimator)

    def compile_network(self, compiler: Compiler) -> None:
        self.weigher.forward = compiler(self.weigher.forward)  # type: ignore[method-assign]
