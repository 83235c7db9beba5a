"""The protocol of an architecture. Training, scoring, reports and conversion know a model by this alone.

Every frame is made on one path, `forward_batch`:

    Batch -> Technique.prepare -> analyse -> synthesise -> Technique.finish -> ModelOutput
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.nn import checks, strips
from sepconv_lab.nn.batch import Batch, ModelOutput, Time
from sepconv_lab.nn.compiling import Compiler
from sepconv_lab.nn.component import Component, is_built_in, is_plain
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.nn.windows import reflected, take, window_at

LossTerms = Tensor | float | Mapping[str, Tensor]  # Terms that have names are summed, and each is logged.

_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


@dataclass(frozen=True)
class Release:
    """Weights that an architecture's authors have published."""

    title: str  # As the paper's tables have it.
    terms: str
    url: str | None = None
    directions: str = ""  # Where there is no direct URL.


class Architecture(Component):
    """`model(frame0, frame1, t=0.5)` is the frame at time t between two [B, 3, H, W] RGB frames in 0..1.

    A subclass writes `analyse`, which is its network. If it makes the frame by moving and mixing the inputs'
    pixels, it does that in `synthesise`. Further channels, such as alpha or VGG's features, then move with the
    colours and are never seen by the network.
    """

    takes_time: ClassVar[bool] = False
    learns_time: ClassVar[bool] = True  # Or else other times follow from the motion, whatever it was trained on.
    normalises_inputs: ClassVar[bool] = False
    network_sees_frames: ClassVar[bool] = True  # Or else `Technique.prepare` has nothing to change.
    builds_on_meta: ClassVar[bool] = False  # Whether all its tensors are in its state dict, which makes loading quick.
    releases: ClassVar[dict[str, Release]] = {}  # By the names that `method=` has for them.
    released_folder: ClassVar[tuple[str, ...]] = ()  # The names of the files, if a release is several.

    size_multiple: int = 1  # Frames are padded to this.
    padding_mode = "replicate"
    sees_neighbours = False  # Whether it takes the fields of `Neighbours` by name.
    obstacle_to_export: str | None = None
    obstacle_to_onnx: str | None = None  # To that format alone.
    only_midpoints: bool | Tensor | None = None  # Whether it has seen no other time. None before any training.
    strip_rows: int | None = None  # The height of a large frame's strips. None chooses by the frame and the device.

    # Two techniques switch these. None is for an architecture that has no kernels.
    pads_early: bool | None = None  # Whether the network also sees the border that the kernels will read, as in 2017.
    normalises_kernels: bool | None = None
    guards_division = False  # In training: see `nn.division_guard`.

    def __init__(self) -> None:
        super().__init__()
        self.techniques = nn.ModuleDict()
        self.backend = "auto"

    # What a subclass writes.

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Any) -> Any:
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

    # The path.

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        """Training enters at `forward_batch`, and refuses a model for which this gives another frame."""
        checks.check_inputs(frame0, frame1, t, self.makes_any_time)
        if frame0.shape[1] > 3 and not self.moves_pixels():
            return self._paint_each_channel(frame0, frame1, t)
        output = self.forward_batch(Batch(frame0, frame1, t))
        return output.prediction.to(frame0.dtype)

    def forward_batch(self, batch: Batch) -> ModelOutput:
        output = self.run_batch(batch)
        for technique in reversed(self.attached):
            output.prediction = technique.finish(output.prediction, batch.frames, self)
        return output

    def run_batch(self, batch: Batch) -> ModelOutput:
        with self._in_enough_range(batch.frame0.device):
            rows = self.strip_height(batch.frame0, self.strip_pixels(batch.frame0.device))
            if rows:
                return ModelOutput(self.render_in_strips(batch, rows), batch.frames, None, self)
            plan = self.plan(batch)
            return ModelOutput(self.render_frame(plan, batch.frames), batch.frames, plan, self)

    def plan(self, batch: Batch) -> Any:
        return self.analyse(*self.network_inputs(batch))

    def network_inputs(self, batch: Batch, margin: int = 0) -> tuple[Tensor, ...]:
        """Returns the arguments of `analyse`."""
        frame0, frame1 = self.preprocess(batch.frame0, batch.frame1, margin)
        if not self.takes_time:
            return frame0, frame1
        times = torch.as_tensor(batch.t).to(frame0).reshape(-1, 1, 1, 1)
        return frame0, frame1, times.expand(frame0.shape[0], 1, 1, 1)

    def preprocess(self, frame0: Tensor, frame1: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
        """The network's inputs, with `margin` replicated pixels on every side."""
        frame0 = self.padded(frame0[:, :3], margin)
        frame1 = self.padded(frame1[:, :3], margin)
        for technique in self.attached:
            frame0, frame1 = technique.prepare(frame0, frame1)
        dtype = next(self.parameters(), frame0).dtype
        return frame0.to(dtype), frame1.to(dtype)

    def render_frame(self, plan: Any, frames: Sequence[Tensor]) -> Tensor:
        """An architecture that adds something to the colours alone does so here."""
        return self.carry(plan, *frames)

    def carry(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        """`synthesise`, for frames of any size."""
        padded0 = self.padded(frame0)
        padded1 = self.padded(frame1)
        with checks.explaining_channels(type(self).__name__, frame0.shape[1]):
            made = self.synthesise(plan, padded0, padded1)
        checks.check_made(type(self).__name__, made, padded0)
        return self.cropped(made, frame0)

    # What the path needs.

    def padded(self, frame: Tensor, margin: int = 0) -> Tensor:
        height, width = frame.shape[2:]
        padding = self.padding(height + 2 * margin, width + 2 * margin)
        sides = [margin + side for side in padding]
        if torch.compiler.is_exporting():  # Its graph must serve every size.
            is_reflected = self.padding_mode == "reflect"
            return reflected(frame, sides) if is_reflected else F.pad(frame, sides, self.padding_mode)
        if not any(sides):
            return frame
        too_little_to_reflect = max(sides[:2]) >= width or max(sides[2:]) >= height
        if self.padding_mode == "reflect" and too_little_to_reflect:
            return F.pad(frame, sides, "replicate")
        return F.pad(frame, sides, self.padding_mode)

    def cropped(self, made: Tensor, frame: Tensor) -> Tensor:
        """Back to the size of a frame that was padded."""
        height, width = frame.shape[2:]
        left, _, top, _ = self.padding(height, width)
        return take(made, window_at(top, left, height, width))

    def _in_enough_range(self, device: torch.device) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    def _paint_each_channel(self, frame0: Tensor, frame1: Tensor, t: Time) -> Tensor:
        """A network that paints knows only colours, so each further channel is shown to it as a grey frame."""
        channels = [Architecture.forward(self, frame0[:, :3], frame1[:, :3], t)]
        for channel in range(3, frame0.shape[1]):
            grey0 = frame0[:, channel : channel + 1].expand(-1, 3, -1, -1)
            grey1 = frame1[:, channel : channel + 1].expand(-1, 3, -1, -1)
            channels.append(Architecture.forward(self, grey0, grey1, t).mean(1, keepdim=True))
        return torch.cat(channels, 1)

    @property
    def makes_any_time(self) -> bool:
        """Whether it may be asked for a time other than the midpoint."""
        return self.takes_time and not self.only_midpoints

    @classmethod
    def moves_pixels(cls) -> bool:
        return cls.synthesise is not Architecture.synthesise

    @property
    def attached(self) -> list[Any]:
        """Its `Technique`s, in the order in which they were added."""
        return list(self.techniques.values())

    # Strips, in which an unedited model makes a large frame in inference. See `nn.strips`.

    def strip_pixels(self, device: torch.device) -> int | None:
        """Returns the size of the strips of `render_in_strips`, if it has that."""
        return None

    def render_in_strips(self, batch: Batch, rows: int) -> Tensor:
        """Returns `render_frame(plan(batch))`, with so many rows of the plan made at a time."""
        raise NotImplementedError

    def strip_height(self, frame: Tensor, pixels: int | None, fewest_rows: int = _FEWEST_STRIP_ROWS) -> int | None:
        """Returns the rows of a strip of about so many pixels, or None if the frame is to be made whole."""
        if pixels is None or not strips.is_plain_inference(self):
            return None
        batch, _, height, width = frame.shape
        rows = self.strip_rows or max(fewest_rows, pixels // max(batch * width, 1) // 32 * 32)
        if rows >= height or self.kernel_reach is None or not strips.is_unedited(self):
            return None
        return rows

    @property
    def kernel_reach(self) -> int | None:
        """The rows on either side that its techniques' `adjust_kernels` look at together. None is the whole frame."""
        reaches = [technique.kernel_reach for technique in self.attached if technique.overrides("adjust_kernels")]
        return None if None in reaches else sum(reaches)

    # For training.

    def one_sided(self, output: ModelOutput) -> list[Tensor]:
        """What each frame makes of the target alone, for the motion curriculum. Empty if that has no meaning."""
        if not self.moves_pixels():
            return []
        first, last = output.frames
        nothing = torch.zeros_like(first)
        return [2 * output.carry(first, nothing), 2 * output.carry(nothing, last)]

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        """Returns a stream of batches that it cuts in its own way. None takes the usual one."""
        return None

    @classmethod
    def cuts_its_own_crops(cls) -> bool:
        return cls.training_crops is not Architecture.training_crops

    def compile_network(self, compiler: Compiler) -> None:
        self.analyse = compiler(self.analyse)  # type: ignore[method-assign]

    # For pictures and video.

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        """For each (y, x), the [frame, K, K] weights that make that pixel, if it has such."""
        return []

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        """The model as a function of t."""
        return functools.partial(self, frame0, frame1)

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> Any:
        """With `sees_neighbours`: what it works out about a pair, for that pair and for those on either side."""
        raise NotImplementedError

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[float], Tensor]:
        """With `sees_neighbours`: `between`, from flows that are made already."""
        raise NotImplementedError

    @property
    def is_built_in_only(self) -> bool:
        """Whether its settings and weights say all that it does. Anyone's code could have changed unseen."""
        parts = [self, *self.attached]
        return all(is_built_in(type(part)) and is_plain(part.settings) for part in parts)

    @property
    def prefers_a_frame_per_thread(self) -> bool:
        """On a CPU, rather than all threads on one frame."""
        return False

    @property
    def searches_on_a_cpu(self) -> bool:
        """Whether `estimate_flow` takes frames on a CPU wherever the model is, and may run in several threads."""
        return False
