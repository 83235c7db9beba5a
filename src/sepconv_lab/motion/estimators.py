"""Motion estimators. `estimator(source, target)` gives each source pixel's (x, y) travel, as [B, 2, H, W]."""

from collections.abc import Callable

import torch
from torch import Tensor

from sepconv_lab.motion.grids import smooth, to_cells

Estimator = Callable[[Tensor, Tensor], Tensor]

_COARSEST_SIDE = 12
_FINEST_SWEEPS, _COARSER_SWEEPS = 2, 4


def patches(source: Tensor, target: Tensor) -> Tensor:
    """A coarse-to-fine search for small patches, on the CPU."""
    from sepconv_lab.motion.cpu.patch_search import STRIDE, search

    levels = [torch.cat([_grey(source), _grey(target)], 1)]
    while max(levels[-1].shape[2:]) > _COARSEST_SIDE:
        levels.append(to_cells(smooth(levels[-1], 1)))
    start = levels[0].new_zeros(len(source), 2, *(-(-side // STRIDE) for side in levels[-1].shape[2:]))
    for level in levels[:0:-1]:
        # Two pixels of this level are one patch's stride on the next.
        start = 2 * to_cells(search(level[:, :1], level[:, 1:], start, _COARSER_SWEEPS))
    return search(levels[0][:, :1], levels[0][:, 1:], start, _FINEST_SWEEPS).to(source.device)


def _grey(frames: Tensor) -> Tensor:
    red, green, blue = frames.detach().float().split(1, 1)
    return (red * 0.299).add_(green, alpha=0.587).add_(blue, alpha=0.114).nan_to_num_().clamp_(0, 1).cpu()
