"""The model: a network predicts four kernels per pixel, and the operator applies them to two frames."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepconv_lab.architectures.motion_prior.alignment import Alignment, Candidates, Evidence
from sepconv_lab.architectures.motion_prior.estimators import Estimator, patches
from sepconv_lab.architectures.motion_prior.guesses import Motion
from sepconv_lab.architectures.motion_prior.heads import MotionPrior, Repairs, pad_hint
from sepconv_lab.architectures.sepconv.network import ImprovedNetwork
from sepconv_lab.architectures.sepconv.original_network import OriginalNetwork
from sepconv_lab.errors import InputError
from sepconv_lab.limits import check_frame_size
from sepconv_lab.models.layers import cut_to, initialise, is_eager_cpu
from sepconv_lab.models.settings import HeadInit, ModelSettings
from sepconv_lab.ops import synthesize
from sepconv_lab.ops.separable import exportable
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.techniques.delayed_padding import network_margin, pad_for_network
from sepconv_lab.techniques.input_norm import normalise_inputs

# Pixels whose kernels exist at one time. A CPU gains from staying near its cache, a GPU from large launches.
_CPU_STRIP_PIXELS, _GPU_STRIP_PIXELS = 1 << 16, 1 << 20
_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


class Look(NamedTuple):
    """The two frames that the kernels will filter, and what the kernels are made from."""

    frames: Sequence[Tensor]
    features: Tensor | Repairs


class Interpolator(nn.Module):
    """`model(frame0, frame1, t=0.5)` is the frame at time t between two [B, 3, H, W] RGB frames in 0..1.

    Only a model with the motion prior takes another t. Further channels, such as alpha, are filtered by the
    same kernels and never seen by the network.
    """

    def __init__(
        self,
        settings: ModelSettings,
        backend: str = "auto",
        head_init: HeadInit = "centre",
        estimator: Estimator = patches,
    ) -> None:
        super().__init__()
        self.settings, self.backend = settings, backend
        self.strip_rows: int | None = None  # None chooses by device.
        network = ImprovedNetwork if settings.network else OriginalNetwork
        self.network = network(settings.widths, settings.kernel_size, heads=0 if settings.motion_prior else 4)
        initialise(self.network, self.network.head_outputs, head_init)  # type: ignore[arg-type]
        self.prior = MotionPrior(settings.widths[1], settings.kernel_size) if settings.motion_prior else None
        if self.prior:
            self.prior.initialise(head_init)
        # In a partial, so that an estimator that is a module stays out of checkpoints and optimisers.
        self.estimator = functools.partial(estimator)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def takes_time(self) -> bool:
        return self.prior is not None

    def forward(self, frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Tensor:
        return self.render(self.look(frame0, frame1, t)).to(frame0.dtype)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        """The model as a function of t, which estimates the motion only once."""
        if self.prior is None:
            return functools.partial(self, frame0, frame1)
        _check_frames(frame0, frame1)
        motion = Motion(frame0, frame1, self.estimator)
        return lambda t: self.render(self._look_along(motion, t)).to(frame0.dtype)

    def look(self, frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Look:
        _check_frames(frame0, frame1)
        if self.prior:
            return self._look_along(Motion(frame0, frame1, self.estimator), t)
        if (t != 0.5).any() if isinstance(t, Tensor) else t != 0.5:
            raise InputError("this model makes only the midpoint: other times need techniques.motion_prior")
        return Look((frame0.contiguous(), frame1.contiguous()), self.features(frame0, frame1))

    def _look_along(self, motion: Motion, t: float | Tensor) -> Look:
        alignment = Alignment.at(motion, t)
        return self.look_aligned(alignment.evidence(), alignment.candidates)

    def look_aligned(self, evidence: Evidence, candidates: Candidates) -> Look:
        assert self.prior is not None
        frame0, frame1 = evidence.frames.sub(0.5).mul_(5).unbind(1)  # To about unit size, like the cues.
        features = self.features(frame0, frame1, self.prior.hint(evidence))
        if features.shape[2:] != (cells := evidence.cues.shape[2:]):
            first = network_margin(self.settings) // 2
            features = features[:, :, first : first + cells[0], first : first + cells[1]]
        frames, repairs = self.prior.choose(features, evidence, candidates)
        return Look(frames.unbind(1), repairs)

    def render(self, look: Look) -> Tensor:
        if isinstance(look.features, Repairs) and self._runs_cpu_kernels(look.frames[0]):
            from sepconv_lab.architectures.motion_prior.cpu import cell_filter

            taps, shares = look.features
            if cell_filter.suits(look.frames[0], taps):
                normalize, kahan = self.settings.kernel_norm, self.network.kahan
                return cell_filter.synthesize(list(look.frames), taps, shares[:, :, 0], normalize, kahan)
        height, width = look.frames[0].shape[2:]
        learning = (look.features if isinstance(look.features, Tensor) else look.features.taps).requires_grad
        step = height if learning else self._strip_rows(look.frames[0])
        strips = []
        for first in range(0, height, step):
            kernels = self.kernels(look.features, slice(first, min(first + step, height)), width)
            strips.append(self.apply_kernels(look.frames, kernels, first))
        return strips[0] if len(strips) == 1 else torch.cat(strips, 2)

    def features(self, frame0: Tensor, frame1: Tensor, hint: Tensor | None = None) -> Tensor:
        settings, dtype = self.settings, next(self.parameters()).dtype
        margin, multiple = network_margin(settings), settings.size_multiple or self.network.size_multiple
        frame0, frame1 = (pad_for_network(each[:, :3], margin, multiple) for each in (frame0, frame1))
        if settings.input_norm:
            frame0, frame1 = normalise_inputs(frame0, frame1, settings.input_norm_mode)
        hint = None if hint is None else pad_hint(hint, margin, frame0)
        return self.network.features(frame0.to(dtype), frame1.to(dtype), hint)

    def kernels(self, features: Tensor | Repairs, rows: slice, width: int) -> list[Tensor]:
        """Vertical kernels of both frames, then horizontal ones, each [B, K, rows, W]."""
        if isinstance(features, Repairs):
            return features.kernels(rows, width)
        margin = network_margin(self.settings)
        kernels = self.network.kernels(features, slice(rows.start + margin, rows.stop + margin))
        return [each if each.shape[3] == width else each[..., margin : margin + width] for each in kernels]

    def apply_kernels(
        self, frames: Sequence[Tensor], kernels: Sequence[Tensor], first_row: int = 0, kahan: bool = True
    ) -> Tensor:
        return synthesize(
            frames,
            kernels[:2],
            kernels[2:],
            normalize=self.settings.kernel_norm,
            first_row=first_row,
            backend=self.backend,
            kahan=kahan and self.network.kahan,
        )

    @property
    def obstacle_to_export(self) -> str | None:
        if self.prior:
            return "its motion prior searches patch by patch in compiled code, which a graph of tensors cannot hold"
        return None

    def exportable(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """`forward` on the whole frame at once, in stock operators alone."""
        margin, kernels = network_margin(self.settings), self.network.all_kernels(self.features(frame0, frame1))
        kernels = [cut_to(each, frame0.shape[2], frame0.shape[3], margin) for each in kernels]
        return exportable.synthesize((frame0, frame1), kernels[:2], kernels[2:], self.settings.kernel_norm)

    def compile_network(self) -> None:
        """`torch.compile` the network's two halves, leaving the loop over strips outside."""
        for name in ("features", "kernels"):
            setattr(self.network, name, torch.compile(getattr(self.network, name)))

    def _runs_cpu_kernels(self, frame: Tensor) -> bool:
        return is_eager_cpu(frame) and choose_backend(self.backend, "cpu", frame.dtype) == "cpu"

    def _strip_rows(self, frame: Tensor) -> int:
        pixels = _CPU_STRIP_PIXELS if frame.device.type == "cpu" else _GPU_STRIP_PIXELS
        return self.strip_rows or max(_FEWEST_STRIP_ROWS, pixels // max(len(frame) * frame.shape[3], 1) // 32 * 32)


def _check_frames(frame0: Tensor, frame1: Tensor) -> None:
    if frame0.shape != frame1.shape:
        raise InputError(f"the frames differ in shape: {tuple(frame0.shape)} and {tuple(frame1.shape)}")
    if frame0.ndim != 4 or frame0.shape[1] < 3 or 0 in frame0.shape[2:]:
        raise InputError(f"frames must be [B, 3, H, W], not {tuple(frame0.shape)}")
    if not (frame0.is_floating_point() and frame1.is_floating_point()):
        raise InputError(f"frames must be floats in 0..1, not {frame0.dtype} and {frame1.dtype}")
    check_frame_size(frame0.shape[3], frame0.shape[2], "a frame")
