"""The protocol of an architecture. Training, scoring, reports and conversion know a model by this alone."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.errors import InputError, first_line, is_out_of_memory
from sepconv_lab.limits import check_frame_size
from sepconv_lab.nn.component import Component, is_built_in, is_plain
from sepconv_lab.nn.layers import cut_to
from sepconv_lab.nn.neighbours import PairFlows

Time = float | Tensor
LossTerms = Tensor | float | Mapping[str, Tensor]  # Terms that have names are summed, and each is logged.


class Architecture(Component):
    """`model(frame0, frame1, t=0.5)` is the frame at time t between two [B, 3, H, W] RGB frames in 0..1.

    A subclass writes `analyse`, which is its network. If it makes the frame by moving and mixing the inputs'
    pixels, it does that in `synthesise`. Further channels, such as alpha or VGG's features, then move with the
    colours and are never seen by the network.
    """

    takes_time: ClassVar[bool] = False
    builds_on_meta: ClassVar[bool] = False  # Whether all its tensors are in its state dict, which makes loading quick.
    normalises_inputs: ClassVar[bool] = False
    releases: ClassVar[dict[str, "Release"]] = {}  # Its authors' files, by the names that `method=` has for them.
    released_folder: ClassVar[tuple[str, ...]] = ()  # The names of the files, if a release is several.
    sees_neighbours = (
        False  # It then has `estimate_flow` and `with_neighbours`, and takes the fields of `Neighbours` by name.
    )
    # Two techniques switch these. None is for an architecture that has no kernels.
    pads_early: bool | None = None  # Whether the network also sees the border that the kernels will read, as in 2017.
    normalises_kernels: bool | None = None
    size_multiple: int = 1  # Frames are padded to this.
    padding_mode = "replicate"
    obstacle_to_export: str | None = None

    def __init__(self) -> None:
        super().__init__()
        self.techniques = nn.ModuleDict()
        self.backend = "auto"

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> Any:
        """The frame itself, or else a plan for `synthesise`. With `takes_time`, t is [B, 1, 1, 1]."""
        raise NotImplementedError(f"{type(self).__name__} has no analyse(frame0, frame1)")

    def synthesise(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        """The frame that the plan makes of these two, which may have any number of channels."""
        return plan

    def penalty(self, plan: Any) -> LossTerms:
        """Added to the loss in training."""
        return 0.0

    def load_pretrained_parts(self) -> None:
        """Before a training from scratch. A checkpoint holds them afterwards."""

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        """Left, right, top and bottom."""
        return 0, -width % self.size_multiple, 0, -height % self.size_multiple

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[Any, dict[str, Tensor]] | None:
        """The `ModelConfig` and weights of its authors' file, or None if these are not their keys."""
        return None

    # What follows serves every architecture. One overrides it only to be faster.

    @classmethod
    def moves_pixels(cls) -> bool:
        return cls.synthesise is not Architecture.synthesise

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        self.check_inputs(frame0, frame1, t)
        if frame0.shape[1] == 3 or self.moves_pixels():
            return self.attempt(frame0, frame1, t).prediction.to(frame0.dtype)
        pairs = zip(frame0[:, 3:].split(1, 1), frame1[:, 3:].split(1, 1), strict=True)
        greys = [self(*(each.expand(-1, 3, -1, -1) for each in pair), t).mean(1, keepdim=True) for pair in pairs]
        return torch.cat([self(frame0[:, :3], frame1[:, :3], t), *greys], 1)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        """The model as a function of t."""
        return functools.partial(self, frame0, frame1)

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> Any:
        """With `sees_neighbours`: what it works out about a pair, for that pair and for those on either side."""
        raise NotImplementedError

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[float], Tensor]:
        """With `sees_neighbours`: `between`, from flows that are made already."""
        raise NotImplementedError

    def attempt(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> "Attempt":
        return Attempt(self, self.plan(frame0, frame1, t), (frame0, frame1))

    def plan(self, frame0: Tensor, frame1: Tensor, t: Time, margin: int = 0) -> Any:
        inputs = self.preprocess(frame0, frame1, margin)
        if not self.takes_time:
            return self.analyse(*inputs)
        times = torch.as_tensor(t).to(inputs[0]).reshape(-1, 1, 1, 1)
        if not torch.compiler.is_compiling():
            _check_times(torch.as_tensor(t, device="cpu" if isinstance(t, float) else None), len(frame0))
        return self.analyse(*inputs, times.expand(frame0.shape[0], 1, 1, 1))

    def preprocess(self, frame0: Tensor, frame1: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
        """The network's inputs, with `margin` replicated pixels on every side."""
        frame0, frame1 = (self.padded(each[:, :3], margin) for each in (frame0, frame1))
        for technique in self.attached:
            frame0, frame1 = technique.prepare(frame0, frame1)
        dtype = next(self.parameters(), frame0).dtype
        return frame0.to(dtype), frame1.to(dtype)

    def carry(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        """`synthesise`, for frames of any size."""
        padded = [self.padded(each) for each in (frame0, frame1)]
        try:
            made = self.synthesise(plan, *padded)
        except RuntimeError as error:
            if frame0.shape[1] == 3 or is_out_of_memory(error):
                raise
            raise InputError(
                f"{type(self).__name__}.synthesise fails on {frame0.shape[1]} channels, as contextual training and "
                f"alpha need: add an RGB residual to the first three channels alone ({first_line(error)})"
            ) from error
        if not isinstance(made, Tensor) or not (torch.compiler.is_exporting() or made.shape == padded[0].shape):
            found = tuple(made.shape) if isinstance(made, Tensor) else f"a {type(made).__name__}"
            raise InputError(f"{type(self).__name__} must make a tensor of shape {tuple(padded[0].shape)}, not {found}")
        return self.cropped(made, frame0)

    def padded(self, frame: Tensor, margin: int = 0) -> Tensor:
        height, width = frame.shape[2:]
        sides = [margin + each for each in self.padding(height + 2 * margin, width + 2 * margin)]
        if torch.compiler.is_exporting():  # Its graph must serve every size.
            return F.pad(frame, sides, self.padding_mode)
        is_too_small = self.padding_mode == "reflect" and (max(sides[:2]) >= width or max(sides[2:]) >= height)
        return F.pad(frame, sides, "replicate" if is_too_small else self.padding_mode) if any(sides) else frame

    def cropped(self, made: Tensor, frame: Tensor) -> Tensor:
        """Back to the size of a frame that was padded."""
        left, _, top, _ = self.padding(*frame.shape[2:])
        return cut_to(made[:, :, top:, left:] if top or left else made, frame.shape[2], frame.shape[3])

    def make(self, plan: Any, frames: Sequence[Tensor]) -> Tensor:
        return self.finished(self.carry(plan, *frames), frames)

    def finished(self, prediction: Tensor, frames: Sequence[Tensor]) -> Tensor:
        for technique in reversed(self.attached):
            prediction = technique.finish(prediction, frames, self)
        return prediction

    def one_sided(self, attempt: "Attempt") -> list[Tensor] | None:
        """What each frame makes of the target alone, for the motion curriculum."""
        if not self.moves_pixels():
            return None
        (first, last), nothing = attempt.frames, torch.zeros_like(attempt.frames[0])
        return [2 * attempt.carry(first, nothing), 2 * attempt.carry(nothing, last)]

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        """A stream of its own kind of batch, for `attempt_crops`. None takes the usual one."""
        return None

    @classmethod
    def cuts_its_own_crops(cls) -> bool:
        return cls.training_crops is not Architecture.training_crops

    def attempt_crops(self, batch: Any) -> "tuple[Attempt, Tensor]":
        """And the truth. A batch is [B, 3 frames, 3, H, W], and with `takes_time` also the middle frames' times."""
        frames, t = (batch, 0.5) if isinstance(batch, Tensor) else batch
        return self.attempt(frames[:, 0], frames[:, 2], t), frames[:, 1]

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        """For each (y, x), the [frame, K, K] weights that make that pixel, if it has such. They are for pictures."""
        return []

    def compile_network(self) -> None:
        self.analyse = torch.compile(self.analyse)  # type: ignore[method-assign]

    @property
    def attached(self) -> list[Any]:
        """Its `Technique`s, in the order in which they were added."""
        return list(self.techniques.values())

    @property
    def is_built_in_only(self) -> bool:
        """Whether its settings and weights say all that it does. Anyone's code could have changed unseen."""
        return all(is_built_in(type(each)) and is_plain(each.settings) for each in (self, *self.attached))

    @property
    def prefers_a_frame_per_thread(self) -> bool:
        """On a CPU, rather than all threads on one frame."""
        return False

    @property
    def searches_on_a_cpu(self) -> bool:
        """Whether `estimate_flow` takes frames on a CPU wherever the model is, and may run in several threads."""
        return False

    def check_inputs(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> None:
        if frame0.shape != frame1.shape:
            raise InputError(f"the frames differ in shape: {tuple(frame0.shape)} and {tuple(frame1.shape)}")
        if frame0.ndim != 4 or frame0.shape[1] < 3 or 0 in frame0.shape[2:]:
            raise InputError(f"frames must be [B, 3, H, W], not {tuple(frame0.shape)}")
        if not (frame0.is_floating_point() and frame1.is_floating_point()):
            raise InputError(f"frames must be floats in 0..1, not {frame0.dtype} and {frame1.dtype}")
        check_frame_size(frame0.shape[3], frame0.shape[2], "a frame")
        if not self.takes_time and ((t != 0.5).any() if isinstance(t, Tensor) else t != 0.5):
            raise InputError("this model makes only the midpoint: other times need one that takes a time")


def _check_times(times: Tensor, pairs: int) -> None:
    if times.numel() not in (1, pairs):
        raise InputError(f"t must be a number, or one for each of {pairs} pairs")
    if not ((times >= 0) & (times <= 1)).all():
        raise InputError(f"t must be from 0 to 1, not {times.tolist()}")


class MissingMapError(InputError):
    """A loss asked for a map that the batch does not have."""


class Maps(dict[str, Tensor]):
    """Those that came with a batch's frames, by name."""

    def __missing__(self, name: str) -> Tensor:
        raise MissingMapError(f"the data has no map {name!r}: its items have {', '.join(self) or 'frames alone'}")


@dataclass
class Attempt:
    """A prediction in training, and the means to make it again from other channels."""

    model: Architecture
    plan: Any
    frames: Sequence[Tensor]  # The two that the plan moves and mixes.
    maps: Maps = field(default_factory=Maps)

    @functools.cached_property
    def prediction(self) -> Tensor:
        return self.model.make(self.plan, self.frames)

    def carry(self, first: Tensor, last: Tensor) -> Tensor:
        """Two [B, C, H, W], moved and mixed as the frames are."""
        return self.model.carry(self.plan, first, last)


@dataclass(frozen=True)
class Release:
    title: str  # As the paper's tables have it.
    terms: str
    url: str | None = None
    directions: str = ""  # Where there is no direct URL.
