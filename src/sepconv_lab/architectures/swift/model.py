"""The model: `crisp` on frames that have been reduced, evened in brightness and cleared of fast objects."""

import functools
import math
from collections.abc import Callable, Sequence
from operator import itemgetter

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.model import Crisp, Plan
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.architectures.crisp.scene import Scene, network_inputs
from sepconv_lab.architectures.swift.detail import with_detail
from sepconv_lab.architectures.swift.estimate import Estimate, estimate
from sepconv_lab.architectures.swift.overlays import lost_overlays, with_ghosts
from sepconv_lab.motion import fast_objects
from sepconv_lab.motion.alignment import Alignment, checked_times
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.motion.grids import to_cells
from sepconv_lab.nn.architecture import Time
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.nn.strips import Window, scaled_window, take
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
    if scale <= 2:
        return frames if scale == 1 else to_cells(frames)
    if not frames.is_cpu:
        return F.avg_pool2d(frames, scale)
    rows = frames.unflatten(2, (-1, scale)).sum(3)
    return functools.reduce(torch.add, (rows[..., n::scale] for n in range(scale))).div_(scale**2)


def _scene_of(frames: Tensor, flows: PairFlows, in_front: Tensor) -> Scene:
    scene = Scene(
        frames[:1], frames[1:], flows.own, None if flows.before is None and flows.after is None else Paths(flows)
    )
    scene.in_front = in_front
    return scene


def _surer(still: Maps, change: Maps) -> list[Tensor]:
    """Railings have taught the networks to doubt a pixel that has not changed at all, which leaves overlays faint."""
    odds = 1 + _SURER * (-1.5 - change[0]).clamp_min(0).clamp_max(0.5)  # `Scene.stillness` is -2.1 for no change.
    return [still[0] * odds / (1 + still[0] * (odds - 1))]


class Swift(Crisp):
    builds_on_meta = True

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        cell = 2 * math.lcm(*reductions(height, width))
        return 0, -width % cell, 0, -height % cell

    def make(self, plan: Plan, frames: Sequence[Tensor]) -> Tensor:
        if not self.training:
            still = cellwise(_surer, plan.refinement.still, plan.inputs.stillness[:, 0, :1], to_pixels=True)
            plan = plan._replace(refinement=plan.refinement._replace(still=still))
        return super().make(plan, frames)

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> list[Estimate]:
        """One for each pair of the batch."""
        device = torch.device("cpu") if self.searches_on_a_cpu else frame0.device
        with full_precision(frame0.device), full_precision(torch.device("cpu")), following(self.backend):
            ends = [self.padded(each[:, :3].detach().float()) for each in (frame0, frame1)]
            scales = reductions(*frame0.shape[2:])
            sizes = {scale: torch.stack([_reduced(each, scale) for each in ends], 1) for scale in scales}
            pairs = zip(*(sizes[scale] for scale in scales), strict=True)
            return [estimate(pair, self.estimator, device, finer) for pair, finer in pairs]

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[Time], Tensor]:
        pairs = torch.stack([self.padded(frame0), self.padded(frame1)], 1).float()
        with full_precision(frame0.device), following(self.backend):
            scales = reductions(*frame0.shape[2:])
            makers = [self._prepare(pair, scales, flows.changed(itemgetter(n))) for n, pair in enumerate(pairs)]

        def at(t: Time) -> Tensor:
            if not makers:
                return torch.empty_like(frame0)
            # The networks are too small to gain from half precision.
            with full_precision(frame0.device), following(self.backend):
                made = [make(time) for make, time in zip(makers, checked_times(t, len(makers)), strict=True)]
            return self.cropped(made[0][None] if len(made) == 1 else torch.stack(made), frame0).to(frame0.dtype)

        return at

    def _prepare(self, frames: Tensor, scales: tuple[int, int], estimates: PairFlows) -> Callable[[float], Tensor]:
        """For one pair, [2, C, H, W]."""
        own: Estimate = estimates.own
        scale, objects_scale = scales
        flows = estimates.changed(lambda each: each.flows[None].to(frames.device))
        if own.flash:
            frames = own.flash.undone(frames, resize(flows.own[0] * scale, frames.shape[2:]))
        cleared = fast_objects.erase(frames, own.objects, objects_scale) if own.objects else frames
        in_front = own.in_front[None].to(frames.device)
        scene = _scene_of(_reduced(cleared, scale), flows, in_front)

        def at(t: float) -> Tensor:
            region = Alignment.at(scene, t)
            attempt = self._attempt(network_inputs(region), region.warp)
            made = attempt.prediction
            made = (with_detail(made, attempt.plan, region, cleared) if scale > 1 else made)[0]
            for window in lost_overlays(made, cleared, scene.layer) if scale > 1 else ():
                self._make_again(made, window, cleared, flows, in_front, t)
            made = fast_objects.lay_over(made, frames, own.objects, t, objects_scale) if own.objects else made
            return own.flash.redone(made, t) if own.flash else made

        return at

    def _make_again(
        self, made: Tensor, window: Window, frames: Tensor, flows: PairFlows, in_front: Tensor, t: float
    ) -> None:
        """A window of the reduced frames, at full size and in place."""
        scale = frames.shape[3] // (2 * flows.own.shape[4])
        kept, seen = with_ghosts(window, flows.own[0])

        def enlarged(maps: Tensor) -> Tensor:
            return F.interpolate(take(maps, scaled_window(seen, 0.5)), scale_factor=scale, mode="bilinear")

        own_flows = flows.changed(lambda each: scale * enlarged(each[0])[None])
        (rows, columns), whole = scaled_window(kept, scale), scaled_window(seen, scale)
        region = Alignment.at(_scene_of(take(frames, whole), own_flows, enlarged(in_front)), t)
        part = self._attempt(network_inputs(region), region.warp).prediction
        made[:, rows, columns] = take(part, (rows, columns), whole)[0]

    @staticmethod
    def _scene(frame0: Tensor, frame1: Tensor, estimator: Estimator) -> Scene:
        """Of a training window, which keeps its fast objects: the networks must cope with those that are not found."""
        found = estimate(torch.cat([frame0, frame1]), estimator, frame0.device)
        return _scene_of(torch.cat([frame0, frame1]), PairFlows(found.flows[None]), found.in_front[None])
