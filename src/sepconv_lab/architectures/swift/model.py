"""The model: `crisp` on frames that have been reduced, evened in brightness and cleared of fast objects."""

import contextlib
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp import Crisp
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.architectures.crisp.scene import Scene, network_inputs
from sepconv_lab.architectures.swift.detail import with_detail
from sepconv_lab.architectures.swift.estimate import Estimate, estimate
from sepconv_lab.motion import fast_objects
from sepconv_lab.motion.alignment import Alignment, checked_times
from sepconv_lab.motion.grids import to_cells
from sepconv_lab.nn.architecture import Time
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.warp import resize

_MOST_PIXELS = 600_000  # That the search and the networks see. Larger footage has little more detail in its motion.


def reduction(height: int, width: int) -> int:
    scale = 1
    while height * width > _MOST_PIXELS * scale**2:
        scale *= 2
    return scale


def _reduced(frames: Tensor, scale: int) -> Tensor:
    return frames if scale == 1 else _reduced(to_cells(frames), scale // 2)


class Swift(Crisp):
    builds_on_meta = True

    def padding(self, height: int, width: int) -> tuple[int, int, int, int]:
        cell = 2 * reduction(height, width)
        return 0, -width % cell, 0, -height % cell

    def estimate_flow(self, frame0: Tensor, frame1: Tensor) -> list[Estimate]:
        """One for each pair of the batch."""
        device = torch.device("cpu") if self.searches_on_a_cpu else frame0.device
        with full_precision(frame0.device), full_precision(torch.device("cpu")):
            ends = [_reduced(self.padded(each[:, :3].detach().float()), reduction(*frame0.shape[2:])) for each in (frame0, frame1)]
            return [estimate(pair, self.estimator, device) for pair in torch.stack(ends, 1)]

    def with_neighbours(self, frame0: Tensor, frame1: Tensor, flows: PairFlows) -> Callable[[Time], Tensor]:
        pairs = torch.stack([self.padded(frame0), self.padded(frame1)], 1).float()
        with full_precision(frame0.device):
            makers = [
                self._prepare(pair, reduction(*frame0.shape[2:]), PairFlows(*(each and each[n] for each in flows[:3]), flows.spans))
                for n, pair in enumerate(pairs)
            ]

        def at(t: Time) -> Tensor:
            if not makers:
                return torch.empty_like(frame0)
            # On a CPU its own float32 kernels are quicker than half precision.
            with full_precision(frame0.device) if frame0.device.type == "cpu" else contextlib.nullcontext():
                made = [make(time) for make, time in zip(makers, checked_times(t, len(makers)), strict=True)]
            return self.cropped(made[0][None] if len(made) == 1 else torch.stack(made), frame0).to(frame0.dtype)

        return at

    def _prepare(self, frames: Tensor, scale: int, estimates: PairFlows) -> Callable[[float], Tensor]:
        """For one pair, [2, C, H, W]."""
        own: Estimate = estimates.own
        flows = PairFlows(*(each and each.flows[None].to(frames.device) for each in estimates[:3]), estimates.spans)
        if own.flash:
            frames = own.flash.undone(frames, resize(flows.own[0] * scale, frames.shape[2:]))
        cleared = fast_objects.erase(frames, own.objects, scale) if own.objects else frames
        paths = None if flows.before is None and flows.after is None else Paths(flows)
        scene = Scene(*_reduced(cleared, scale).split(1), flows.own, paths)
        scene.in_front = own.in_front[None].to(frames.device)

        def at(t: float) -> Tensor:
            region = Alignment.at(scene, t)
            attempt = self._attempt(network_inputs(region), region.warp)
            made = attempt.prediction
            with full_precision(frames.device):
                made = (made if scale == 1 else with_detail(made, attempt.plan, region, cleared))[0]
                made = fast_objects.lay_over(made, frames, own.objects, t, scale) if own.objects else made
                return own.flash.redone(made, t) if own.flash else made

        return at

    def _scene(self, frame0: Tensor, frame1: Tensor) -> Scene:
        """Of a training window, which keeps its fast objects: the networks must cope with those that are not found."""
        found = estimate(torch.cat([frame0, frame1]), self.estimator, frame0.device, whole=False)
        scene = Scene(frame0, frame1, found.flows[None])
        scene.in_front = found.in_front[None]
        return scene
