"""The motion prior's candidates, and what stands still in front of the motion: subtitles, scores, logos and bars."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.motion.alignment import Alignment, squash
from sepconv_lab.motion.candidates import FlowCandidates, Motion, spread
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.motion.grids import smooth, to_cells
from sepconv_lab.motion.sampling import Sampler, to_sources
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.warp import resize

CELL_FEATURES = 3
_HALF_A_LEVEL = 0.002


class NetworkInputs(NamedTuple):
    """All that the networks are told about a region."""

    features: Tensor  # The motion prior's, [B, FEATURES, h, w].
    logits: Tensor
    cell_features: Tensor  # [B, CELL_FEATURES, h, w].
    blend: Tensor  # [B, C, H, W]: the frame, were nothing to move.
    layer: Tensor  # [B, C, H, W]: see `_layer`.
    stillness: Tensor  # [B, 3 places, 2, H, W]: `Scene.stillness` here, and where each frame's backdrop comes from.


def size_of(difference: Maps) -> Tensor:
    return difference[0].abs() + difference[1].abs() + difference[2].abs() + 3 * _HALF_A_LEVEL


def log_of_size(sizes: Tensor) -> None:
    """In place, to about -2 to 4."""
    sizes.log_().add_(3)


def grey(colours: Maps) -> Tensor:
    return (colours[0] + colours[1] + colours[2]) * (1 / 3)


def _change(first: Maps, last: Maps) -> list[Tensor]:
    return [size_of([b - a for a, b in zip(first, last, strict=True)])]


def _layer(first: Maps, last: Maps, before: Maps, after: Maps) -> list[Tensor]:
    """A faint overlay: what both frames have at a pixel, and the other lacks where the backdrop has gone.

    Its brightness comes first, as a feature.
    """
    extras = [(a - gone, b - come) for a, b, come, gone in zip(first, last, before, after, strict=True)]
    layer = [a.maximum(b.clamp_max(0)).minimum(b.clamp_min(0)) for a, b in extras]
    return [squash(grey(layer), 0.1), *layer]


def _pixels(region: Alignment) -> tuple[slice, ...]:
    rows, columns = slice(region.top, region.top + region.height), slice(region.left, region.left + region.width)
    return slice(None), slice(None), rows, columns


class Scene(Motion):
    """Of two frames with even sides."""

    merging = 0.5

    @torch.no_grad()
    def __init__(
        self, frame0: Tensor, frame1: Tensor, estimator: Estimator | Tensor, paths: Paths | None = None
    ) -> None:
        super().__init__(frame0, frame1, estimator)
        self.frames, self.paths = (frame0.float(), frame1.float()), paths
        change = cellwise(_change, *self.frames, to_pixels=True)
        log_of_size(change)
        # An overlay holds the estimate still around it, so the backdrop's motion is taken from where motion shows.
        shown = (to_cells(change).sub_(3).exp_().div_(3) - 2 * self.mismatch).clamp_(1e-4, 0.05)
        self._shown = shown[:, :, None]
        self.backdrop = self._widely(self.velocities)
        whole_way = torch.arange(-1.0, 2.0, 2.0, device=self.flows.device).expand(len(self.flows), 2)
        found = Sampler(self.sources, self.backdrop[:, :, None], whole_way).sample()
        made = cellwise(_layer, *self.frames, *found[:, :, 1 : 1 + self.channels, 0].unbind(1), to_pixels=True)
        self.layer, self.stillness = made[:, 1:], torch.cat([change, made[:, :1]], 1)
        self._stillness = to_sources(self.stillness[:, None]).expand(-1, -1, 2, -1, -1, -1)

    @property
    def change(self) -> Tensor:
        """[B, 1, H, W]: between the frames, as a mean over the colours."""
        return (self.stillness[:, :1] - 3).exp() / 3

    def _widely(self, maps: Tensor) -> Tensor:
        """The mean of [B, 2 frames, C, h, w] maps over some 50 pixels and both frames."""
        weighted = torch.cat([maps * self._shown, self._shown], 2)
        sums = smooth(to_cells(to_cells(weighted[:, 0] + weighted[:, 1])), 1, 2)
        return resize(sums[:, :-1] / sums[:, -1:], maps.shape[3:])

    def stillness_around(self, region: Alignment) -> Tensor:
        """`NetworkInputs.stillness`."""
        backdrop = self.backdrop[:, :, None, region.top // 2 :, region.left // 2 :]
        backdrop = backdrop[..., : region.height // 2, : region.width // 2]
        found = Sampler(self._stillness, backdrop, region.elapsed, (region.top, region.left)).sample()
        return torch.cat([self.stillness[_pixels(region)][:, None], found[:, :, 1:3, 0]], 1)

    @torch.no_grad()
    def candidates(self, t: Tensor) -> FlowCandidates:
        travel = self.flows * torch.stack([t, 1 - t], 1)[..., None, None, None]
        if self.paths is None:
            estimates, density = self.carry(self.flows, travel)
            estimates[:, 1] *= -1
            return FlowCandidates(spread(estimates, self.backdrop), density)
        path_offsets = self.paths.path_offsets(t)
        estimates, density = self.carry(torch.cat([self.flows, path_offsets], 2), travel.add_(path_offsets))
        estimates[:, 1, :2] *= -1
        velocities, path_offsets = spread(estimates, torch.cat([self.backdrop, self._widely(path_offsets)], 1)).chunk(
            2, 1
        )
        return FlowCandidates(velocities, density, path_offsets)


@torch.no_grad()
def network_inputs(region: Alignment) -> NetworkInputs:
    scene, t = region.motion, region.t
    assert isinstance(scene, Scene)
    features, logits, brightness = region.score_candidates()
    pixels, stillness = _pixels(region), scene.stillness_around(region)
    detail = squash(brightness - smooth(brightness, 1), 0.03)
    cell_features = torch.cat([detail, to_cells(stillness[:, 0, :1]), to_cells(stillness[:, 0, 1:].abs())], 1)
    blend = torch.lerp(scene.frames[0][pixels], scene.frames[1][pixels], t.view(-1, 1, 1, 1))
    return NetworkInputs(features, logits, cell_features, blend, scene.layer[pixels], stillness)
