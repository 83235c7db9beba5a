"""The model: `crisp` on frames that are reduced, evened in brightness and cleared of overlays and objects."""

import functools
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.model import Crisp, Refined
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.architectures.crisp.scene import NetworkInputs, Scene, network_inputs
from sepconv_lab.architectures.swift import fast_objects
from sepconv_lab.architectures.swift.detail import with_detail
from sepconv_lab.architectures.swift.estimate import Estimate, estimate
from sepconv_lab.architectures.swift.lost_marks import windows_to_remake
from sepconv_lab.architectures.swift.overlay_search import find_overlays
from sepconv_lab.architectures.swift.overlays import Overlay, lift
from sepconv_lab.motion.alignment import Alignment, Warp, checked_times
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.nn.batch import Batch, ModelOutput
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.nn.strips import whole_frames
from sepconv_lab.nn.windows import Window, scaled_window, take
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.triton_guard import following
from sepconv_lab.ops.warp import resize

# A frame of more pixels than the first is reduced to no more than the second. Its motion has little more detail.
_MOST_PIXELS, _REDUCED_PIXELS, _LEAST_REDUCTION = 600_000, 240_000, 3
_SURER = 7.0


def reductions(height: int, width: int) -> tuple[int, int]:
    """For the flows and the networks, and for the search for fast objects, which are small."""
    if height * width <= _MOST_PIXELS:
        return 1, 1
    scale = max(math.ceil(math.sqrt(height * width / _REDUCED_PIXELS)), _LEAST_REDUCTION)
    return scale, -(-scale // 2)


def _reduced(frames: Tensor, scale: int) -> Tensor:
    """The mean of each square. On a CPU, `avg_pool2d` takes several times as long."""
    if scale == 1:
        return frames
    if not frames.is_cpu:
        return F.avg_pool2d(frames, scale)
    rows = functools.reduce(torch.add, (frames[..., n::scale, :] for n in range(scale)))
    return functools.reduce(torch.add, (rows[..., n::scale] for n in range(scale))).div_(scale**2)


def _scene_of(frames: Tensor, flows: PairFlows, in_front: Tensor) -> Scene:
    paths = Paths(flows) if flows.has_neighbours else None
    scene = Scene(frames[:1], frames[1:], flows.own, paths)
    scene.in_front = in_front
    return scene


class _Pair(NamedTuple):
    """One pair of frames, ready to be made at any time."""

    frames: Tensor  # [2, C, H, W], evened in brightness and without their overlay.
    cleared: Tensor  # The same without their fast objects.
    scene: Scene  # Of those, reduced by `scale`.
    scale: int
    objects_scale: int
    flows: PairFlows
    overlay: Overlay | None
    found: Estimate


def _prepared(frames: Tensor, scales: tuple[int, int], estimates: PairFlows) -> _Pair:
    found: Estimate = estimates.own
    scale, objects_scale = scales
    flows = estimates.changed(lambda estimate: estimate.flows[None].to(frames.device))
    if found.flash:
        frames = found.flash.undone(frames, resize(flows.own[0] * scale, frames.shape[2:]))
    in_front = found.in_front[None].to(frames.device)

    def without_objects(frames: Tensor) -> tuple[Tensor, Scene]:
        cleared = fast_objects.erase(frames, found.objects, objects_scale) if found.objects else frames
        return cleared, _scene_of(_reduced(cleared, scale), flows, in_front)

    cleared, scene = without_objects(frames)
    overlay = None
    if marked := find_overlays(frames[:, :3], scene, found.backdrop.to(frames.device)):
        frames, overlay = lift(frames, *marked)
        cleared, scene = without_objects(frames)
    return _Pair(frames, cleared, scene, scale, objects_scale, flows, overlay, found)


def _surer(still: Maps, change: Maps) -> list[Tensor]:
    """Railings have taught the networks to doubt a pixel that has not changed at all, which leaves overlays faint."""
    odds = 1 + _SURER * (-1.5 - change[0]).clamp_min(0).clamp_max(0.5)  # `Scene.stillness` is -2.1 for no change.
    return [still[0] * odds / (1 + still[0] * (odds - 1))]


class Swift(Crisp):
    builds_on_meta = True

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        cell = 2 * math.lcm(*reductions(height, width))
        return 0, -width % cell, 0, -height % cell

    def refine(self, inputs: NetworkInputs, warp: Warp) -> Refined:
        refined = super().refine(inputs, warp)
        if self.training:
            return refined
        still = cellwise(_surer, refined.refinement.still, inputs.stillness[:, 0, :1], to_pixels=True)
        return refined._replace(refinement=refined.refinement._replace(still=still))

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> list[Estimate]:
        """One for each pair of the batch."""
        device = torch.device("cpu") if self.searches_on_a_cpu else frame0.device
        with full_precision(frame0.device), full_precision(torch.device("cpu")), following(self.backend):
            ends = [self.padded(each[:, :3].detach().float()) for each in (frame0, frame1)]
            scales = reductions(*frame0.shape[2:])
            sizes = {scale: torch.stack([_reduced(each, scale) for each in ends], 1) for scale in scales}
            pairs = zip(*(sizes[scale] for scale in scales), strict=True)
            return [estimate(pair, self.estimator, device, finer) for pair, finer in pairs]

    def estimate_motion(self, frame0: Tensor, frame1: Tensor, flows: PairFlows | None = None) -> list[_Pair]:
        flows = flows or PairFlows(self.estimate_flow(frame0, frame1))
        pairs = torch.stack([self.padded(frame0), self.padded(frame1)], 1).float()
        scales = reductions(*frame0.shape[2:])
        with full_precision(frame0.device):
            return [_prepared(pair, scales, flows.changed(itemgetter(n))) for n, pair in enumerate(pairs)]

    def run_frames(self, batch: Batch, motion: list[_Pair]) -> ModelOutput:
        times = checked_times(batch.t, len(motion))
        with full_precision(batch.frame0.device):  # The networks are too small to gain from half precision.
            made = [self._make(pair, t) for pair, t in zip(motion, times, strict=True)]
        prediction = made[0][None] if len(made) == 1 else torch.stack(made)
        return ModelOutput(self.cropped(prediction, batch.frame0), batch.frames, None, self)

    def _make(self, pair: _Pair, t: float) -> Tensor:
        """[C, H, W]."""
        region = Alignment.at(pair.scene, t)
        refined = self.refine(network_inputs(region), region.warp)
        made = self.render_refined(refined).prediction
        if pair.scale > 1:
            made = with_detail(made, refined, region, pair.cleared)
            for kept, seen in windows_to_remake(made[0], pair.cleared, pair.scene.layer, pair.flows.own[0]):
                self._make_again(made[0], kept, seen, pair, t)
        made = made[0]
        if pair.found.objects:
            made = fast_objects.lay_over(made, pair.frames, pair.found.objects, t, pair.objects_scale)
        if pair.overlay:
            made = pair.overlay.lay_over(made, t)
        if pair.found.flash:
            made = pair.found.flash.redone(made, t)
        return made

    def plan(self, batch: Batch) -> Sequence[Tensor]:
        """A large frame is filtered at a reduced size, so each of its kernels serves a square of pixels."""
        by_pair = []
        with following(self.backend), full_precision(batch.frame0.device), whole_frames():
            pairs = self.estimate_motion(*batch.frames)
            for pair, t in zip(pairs, checked_times(batch.t, len(pairs)), strict=True):
                reduced = self.run_region(Alignment.at(pair.scene, t)).plan
                by_pair.append([F.interpolate(kernel, scale_factor=pair.scale) for kernel in reduced])
        return [self.cropped(torch.cat(kernels), batch.frame0) for kernels in zip(*by_pair, strict=True)]

    def _make_again(self, made: Tensor, kept: Window, seen: Window, pair: _Pair, t: float) -> None:
        """A window of the reduced frames, at full size and in place."""
        scale = pair.scale

        def enlarged(maps: Tensor) -> Tensor:
            return F.interpolate(take(maps, scaled_window(seen, 0.5)), scale_factor=scale, mode="bilinear")

        flows = pair.flows.changed(lambda each: scale * enlarged(each[0])[None])
        in_front = enlarged(pair.found.in_front[None].to(made.device))
        (rows, columns), whole = scaled_window(kept, scale), scaled_window(seen, scale)
        region = Alignment.at(_scene_of(take(pair.cleared, whole), flows, in_front), t)
        part = self.run_region(region).prediction
        made[:, rows, columns] = take(part, (rows, columns), whole)[0]

    @staticmethod
    def _scene(frame0: Tensor, frame1: Tensor, estimator: Estimator) -> Scene:
        """Of a training window, which keeps its fast objects: the networks must cope with those that are not found."""
        found = estimate(torch.cat([frame0, frame1]), estimator, frame0.device)
        return _scene_of(torch.cat([frame0, frame1]), PairFlows(found.flows[None]), found.in_front[None])
