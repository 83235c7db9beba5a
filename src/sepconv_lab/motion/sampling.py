"""Two frames, sampled along candidates at the motion. The 2x2 pixels of a cell move together.

The torch code here serves every device and defines the results; a CPU takes the kernels of `cpu.blocks`, and
a GPU those of `triton_sampling`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.motion.grids import replicate, to_pixels
from sepconv_lab.motion.lanczos import BORDER, PHASES, TAPS, lanczos_taps
from sepconv_lab.ops import triton_guard

_STRIP_CELLS = 1 << 18  # Times the candidates. Each holds 49 pixels of both frames while it is sampled.


def to_sources(frames: Tensor) -> Tensor:
    """[B, 2, C, H, W] as [groups, B, 2, H, W, 4] with a border, after a first channel of ones that sums the weights."""
    batch, count, channels, height, width = frames.shape
    if not frames.is_cpu:  # In fewer calls, but more passes over memory.
        wide = F.pad(replicate(frames, BORDER), (0, 0, 0, 0, 1, 3 - channels % 4), value=1.0)
        return wide.unflatten(2, (-1, 4)).permute(2, 0, 1, 4, 5, 3).contiguous()
    sources = frames.new_ones(channels // 4 + 1, batch, count, height + 2 * BORDER, width + 2 * BORDER, 4)
    inner = slice(BORDER, -BORDER)
    for index, channel in enumerate(frames.unbind(2), 1):
        sources[index // 4, :, :, inner, inner, index % 4] = channel
    for axis in (3, 4):
        lines = sources.movedim(axis, 0)
        lines[:BORDER], lines[-BORDER:] = lines[BORDER], lines[-BORDER - 1]
    return sources


@dataclass(frozen=True)
class Sampler:
    sources: Tensor
    velocities: Tensor  # [B, 2, M candidates, h, w]: each cell's (x, y) travel from the first frame to the last.
    elapsed: Tensor  # [B, 2 frames]: the share of that travel at which each frame is read.
    corner: tuple[int, int] = (0, 0)  # The first cell's row and column, in pixels.
    path_offsets: Tensor | None = None  # Like `velocities`: how far each cell is from its straight, steady path.
    # In a weighted sum, candidates within so many pixels of the first all take their mean. A CPU then samples it once.
    merging: float = 0.0

    def sample(self, weights: Tensor | None = None) -> Tensor:
        """[B, 2 frames, channels, M, 2h, 2w], fading to zero outside the frame.

        With [B, 2 frames, M, h, w] weights, which are enlarged bilinearly, M is summed over and kept as 1.
        """
        if self._suits_triton(*[] if weights is None else [weights]):
            return triton_guard.guarded(
                self.sources.device,
                lambda: self._checked()._sample_by_triton(weights),
                lambda: self.sample_in_torch(weights),
            )
        if not self._suits_kernels():
            return self.sample_in_torch(weights)
        if weights is not None and not self._suits_kernels(weights):
            return self.sample_in_torch(weights) if self.merging else weigh(self.sample(), weights)
        from sepconv_lab.motion.cpu import blocks

        batch, _, candidates, height, width = self.velocities.shape
        results = candidates if weights is None else 1
        out = self.velocities.new_empty(batch, 2, 4 * len(self.sources), results, 2 * height, 2 * width)
        for n in range(2):
            own = None if weights is None else weights[:, n]
            for group, channels in zip(self.sources, out[:, n].split(4, 1), strict=True):
                blocks.sample(
                    group[:, n],
                    self.velocities,
                    self.elapsed[:, n],
                    self.corner,
                    own,
                    channels,
                    self.path_offsets,
                    self.merging,
                )
        return out

    def compare(self, probes: Tensor) -> Tensor:
        """[B, 7, M, h, w], from bilinear samples and the nearest of `probes`, [B, 2 frames, ., ., 4].

        First, how much the frames differ. Then for each frame in turn: how far the probe's velocity is from the
        candidate; the probe's third value; and the brightness, plus a constant.
        """
        if self._suits_triton(probes):
            return triton_guard.guarded(
                self.sources.device,
                lambda: self._checked()._compare_by_triton(probes),
                lambda: self.compare_in_torch(probes),
            )
        if not self._suits_kernels():
            return self.compare_in_torch(probes)
        from sepconv_lab.motion.cpu import blocks

        return blocks.compare(self.sources[0], probes, self.velocities, self.elapsed, self.corner, self.path_offsets)

    def _suits_kernels(self, *others: Tensor) -> bool:
        if self.sources.device.type != "cpu" or not len(self.velocities):
            return False
        from sepconv_lab.motion.cpu import blocks

        return blocks.suits(self.velocities, *others)

    def _suits_triton(self, *others: Tensor) -> bool:
        given = self.sources, self.velocities, *others
        return triton_guard.serves(*given) and not (
            torch.is_grad_enabled() and any(each.requires_grad for each in given)
        )

    def _sample_by_triton(self, weights: Tensor | None) -> Tensor:
        from sepconv_lab.motion.triton_sampling import sample

        return sample(
            self.sources, self.velocities, self.elapsed, self.corner, self.path_offsets, self.merging, weights
        )

    def _compare_by_triton(self, probes: Tensor) -> Tensor:
        from sepconv_lab.motion.triton_sampling import compare

        return compare(self.sources, self.velocities, self.elapsed, self.corner, self.path_offsets, probes)

    def _checked(self) -> "Sampler":
        device, is_curved = self.sources.device, self.path_offsets is not None

        def results() -> Iterator[tuple[Tensor, Tensor]]:
            fields = (1, 2, 3, 2, 5)
            frames, motion, weights, probes = triton_guard.random_maps(
                device, (1, 2, 3, 6, 12), fields, fields, (1, 2, 3, 6, 4)
            )
            motion = (motion * 24).round() / 4 - 3  # Exact, so that no place rounds to another phase.
            elapsed = torch.tensor([[-0.25, 0.75]], device=device)
            small = Sampler(to_sources(frames), motion, elapsed, (2, 2), motion.flip(1) / 4 if is_curved else None, 0.5)
            weights = (weights * 2).ceil()
            yield from ((small._sample_by_triton(each), small.sample_in_torch(each)) for each in (None, weights))
            yield small._compare_by_triton(probes), small.compare_in_torch(probes)

        triton_guard.check_once("motion sampling", (device, is_curved), results)
        return self

    def sample_in_torch(self, weights: Tensor | None = None) -> Tensor:
        strips, taps = [], lanczos_taps().to(self.sources.device)
        for rows in self._strips():
            places, filters = self.places(rows), []
            if self.merging and weights is not None:
                places = self._merged(places, weights[:, :, :, rows].detach())
            for place, size in zip(places, self._sizes, strict=True):
                pixels = place[..., None] + place.new_tensor([0, 1]) - BORDER
                inside = torch.minimum(pixels + 1, size - pixels).clamp(0, 1)
                own = taps[(place.frac() * PHASES).long()]
                filters.append(torch.stack([F.pad(own, (0, 1)), F.pad(own, (1, 0))], -2) * inside[..., None])
            squares = torch.cat([self._squares(each, places, TAPS + 1, TAPS // 2 - 1) for each in self.sources], 5)
            lines = (squares[..., None, :, :] * filters[1][:, :, :, :, :, None, :, :, None]).sum(-2)
            found = (lines[..., None, :] * filters[0][:, :, :, :, :, None, None]).sum(-1)
            found = found.permute(0, 1, 5, 2, 3, 6, 4, 7).flatten(6).flatten(4, 5)
            strips.append(found if weights is None else weigh(found, weights, 2 * rows.start))
        return torch.cat(strips, 4)

    def compare_in_torch(self, probes: Tensor) -> Tensor:
        strips = []
        for rows in self._strips():
            x, y = places = self.places(rows)
            squares = self._squares(self.sources[0], places, 3, 0)
            lines = torch.lerp(squares[..., :2], squares[..., 1:], x.frac()[..., None, None, None])
            found = torch.lerp(lines[..., :2, :], lines[..., 1:, :], y.frac()[..., None, None, None]).flatten(5)
            cells = [
                (each - (BORDER - 1)).clamp(0, size - 1) / 2 for each, size in zip(places, self._sizes, strict=True)
            ]
            probed = self._squares(probes, cells, 1, 0)[..., 0, 0].movedim(5, 2)
            contradictions = (probed[:, :, :2] - self.velocities[:, None, :, :, rows]).abs().sum(2)
            difference = (found[:, :1] - found[:, 1:]).abs().sum(5) / 12
            strips.append(torch.cat([difference, contradictions, probed[:, :, 2], found.sum(5) / 12], 1))
        return torch.cat(strips, 3)

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.sources.shape[4] - 2 * BORDER, self.sources.shape[3] - 2 * BORDER

    def _strips(self) -> list[slice]:
        batch, _, candidates, height, width = self.velocities.shape
        step = max(1, _STRIP_CELLS // max(batch * candidates * width, 1))
        return [slice(first, min(first + step, height)) for first in range(0, height, step)]

    def places(self, rows: slice) -> list[Tensor]:
        """The x and y of each cell's first pixel in the bordered frames, each [B, 2 frames, M, rows, w]."""
        travel = self.velocities[:, None, :, :, rows] * self.elapsed[..., None, None, None, None]
        travel = travel if self.path_offsets is None else travel - self.path_offsets[:, None, :, :, rows]
        columns, lines = (torch.arange(count, device=travel.device) * 2 + BORDER for count in travel.shape[:3:-1])
        starts = columns + self.corner[1], lines[:, None] + self.corner[0] + 2 * rows.start
        places = [
            (each + start).nan_to_num(0).clamp(BORDER - 2, size + BORDER)
            for each, start, size in zip(travel.unbind(2), starts, self._sizes, strict=True)
        ]
        return list(map(_to_phases, places))

    def _merged(self, places: list[Tensor], weights: Tensor) -> list[Tensor]:
        x, y = offsets = [each - each[:, :, :1] for each in places]
        is_near = x.abs() + y.abs() < self.merging
        weights = weights * is_near
        shifts = [(each * weights).sum(2, keepdim=True) / (weights.sum(2, keepdim=True) + 1e-20) for each in offsets]
        pairs = zip(places, shifts, strict=True)
        return [torch.where(is_near, _to_phases(each[:, :, :1] + shift), each) for each, shift in pairs]

    @staticmethod
    def _squares(images: Tensor, places: list[Tensor], side: int, before: int) -> Tensor:
        """[B, 2 frames, M, rows, w, 4, side, side]."""
        samples, frames = (torch.arange(count, device=images.device) for count in images.shape[:2])
        x, y = (each.long() - before for each in places)
        return images.unfold(2, side, 1).unfold(3, side, 1)[samples.view(-1, 1, 1, 1, 1), frames.view(2, 1, 1, 1), y, x]


def _to_phases(places: Tensor) -> Tensor:
    return (places * PHASES + 0.5).floor() / PHASES


def weigh(warped: Tensor, weights: Tensor, first_row: int = 0) -> Tensor:
    """Some rows of [B, 2, channels, M, ., W] samples, summed over M by [B, 2, M, h, w] weights."""
    height, width = warped.shape[4:]
    enlarged = to_pixels(weights.flatten(1, 2), slice(first_row, first_row + height), width)
    return (warped * enlarged.unflatten(1, (2, 1, -1))).sum(3, keepdim=True)
