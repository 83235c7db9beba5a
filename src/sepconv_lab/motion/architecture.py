"""The base class of the architectures that estimate motion before their network runs.

Training brings crops that are aligned already, and a whole frame is aligned here. Both then take one path:

    run_aligned: the network -> analyse -> Technique.adjust_kernels -> synthesise
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.motion.alignment import AlignedCrops, Warp
from sepconv_lab.motion.estimators import Estimator, patches
from sepconv_lab.motion.kernels import KernelResiduals
from sepconv_lab.nn import checks, strips
from sepconv_lab.nn.batch import Batch, ModelOutput, Time
from sepconv_lab.nn.kernel_architecture import KernelArchitecture, pixels_of_kernels
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.ops.triton_guard import following


class MotionArchitecture(KernelArchitecture):
    takes_time = True
    learns_time = False
    estimator: Estimator = staticmethod(patches)
    obstacle_to_export = (
        "its motion prior searches patch by patch in compiled code, which a graph of tensors cannot hold"
    )

    # What a subclass writes.

    def estimate_motion(self, frame0: Tensor, frame1: Tensor) -> Any:
        """All that it works out about a pair before it knows the time."""
        raise NotImplementedError

    def run_frames(self, batch: Batch, motion: Any) -> ModelOutput:
        """Aligns whole frames to the batch's time, for `run_aligned`."""
        raise NotImplementedError

    def run_aligned(self, inputs: Any, warp: Warp) -> ModelOutput:
        """The network, and then `filter_aligned`."""
        raise NotImplementedError

    def crop_alignment(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Returns what makes its training crops: the motion of two frames, and its inputs from an alignment."""
        raise NotImplementedError

    @classmethod
    def cuts_its_own_crops(cls) -> bool:
        return True

    # The path.

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling():  # Its search and its kernels are compiled already, and not by torch.
            return torch.compiler.disable(super().__call__)(*inputs, **named)
        return super().__call__(*inputs, **named)

    def run_batch(self, batch: Batch) -> ModelOutput:
        with following(self.backend):
            motion = batch.motion
            if isinstance(motion, AlignedCrops):
                return self.run_aligned(motion.inputs, motion.weighted)
            if motion is None:
                motion = self.estimate_motion(batch.frame0, batch.frame1)
            return self.run_frames(batch, motion)

    def filter_aligned(self, frames: Sequence[Tensor], residuals: KernelResiduals) -> ModelOutput:
        if strips.is_plain_inference(self) and self.kernel_reach is not None and strips.has_released_methods(self):
            return ModelOutput(self._filter_with_no_plan(frames, residuals), frames, None, self)
        kernels = self.analyse(frames[0], frames[1], residuals)
        kernels = self.adjusted_kernels(kernels)
        return ModelOutput(self.render_frame(kernels, frames), frames, kernels, self)

    def _filter_with_no_plan(self, frames: Sequence[Tensor], residuals: KernelResiduals) -> Tensor:
        """A CPU's kernel enlarges the taps as it applies them. Otherwise they are enlarged a strip at a time."""
        if not any(technique.overrides("adjust_kernels") for technique in self.attached):
            filtered = residuals.filter_on_cpu(frames, **self.operator_options(frames[0]))
            if filtered is not None:
                return filtered
        rows = self.strip_rows or max(pixels_of_kernels(frames[0].device) // frames[0].shape[3] // 32 * 32, 64)
        return self.filter_in_strips(residuals.kernels, frames, rows)

    def analyse(self, frame0: Tensor, frame1: Tensor, *predicted: Any) -> Sequence[Tensor]:
        """The four kernels for two aligned frames. The network has run already, since it chose those frames too."""
        (residuals,) = predicted
        return residuals.kernels(slice(0, frame0.shape[2]))

    def plan(self, batch: Batch) -> Sequence[Tensor]:
        with strips.whole_frames():
            return self.run_batch(batch).plan

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[Time], Tensor]:
        """It estimates the motion only once."""
        checks.check_inputs(frame0, frame1)
        with following(self.backend):
            motion = self.estimate_motion(frame0, frame1)
        return self.at_any_time(frame0, frame1, motion)

    def at_any_time(self, frame0: Tensor, frame1: Tensor, motion: Any) -> Callable[[Time], Tensor]:
        def at(t: Time) -> Tensor:
            output = self.forward_batch(Batch(frame0, frame1, t, motion=motion))
            return output.prediction.to(frame0.dtype)

        return at

    @property
    def prefers_a_frame_per_thread(self) -> bool:
        """It takes many short steps, between which threads wait for each other. Users' code may not be safe so."""
        return self.is_built_in_only and choose_backend(self.backend, "cpu", torch.float32) == "cpu"

    @property
    def searches_on_a_cpu(self) -> bool:
        return getattr(self.estimator, "func", self.estimator) is patches
