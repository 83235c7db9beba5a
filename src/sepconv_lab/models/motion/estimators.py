"""Motion estimators. `estimator(source, target)` gives each source pixel's (x, y) travel, as [B, 2, H, W]."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.models.motion.opencv import opencv

Estimator = Callable[[Tensor, Tensor], Tensor]

_MOST_PIXELS = 1 << 20  # Larger frames are searched at a half, a quarter, ... of their size.
_SMALLEST_SIDE = 32  # OpenCV refuses tiny frames, and can crash on thin ones.


def dis(source: Tensor, target: Tensor) -> Tensor:
    """OpenCV's dense inverse search (Kroeger et al., 2016), on the CPU."""
    flows = [_dis(*pair) for pair in zip(_grey_levels(source), _grey_levels(target), strict=True)]
    return torch.from_numpy(np.stack(flows)).permute(0, 3, 1, 2).to(source.device)


def _dis(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    cv2 = opencv()
    height, width = source.shape
    finest = max(0, math.ceil(math.log(height * width / _MOST_PIXELS, 4)))
    padding = [(0, max((_SMALLEST_SIDE << finest) - side, 0)) for side in source.shape]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(finest)
    search.setPatchStride(4)
    search.setGradientDescentIterations(12)
    search.setVariationalRefinementIterations(3)
    search.setVariationalRefinementAlpha(10)  # Half the preset's smoothness, which keeps objects' edges.
    flow = search.calc(np.pad(source, padding, "edge"), np.pad(target, padding, "edge"), None)
    return flow[:height, :width]


def _grey_levels(frames: Tensor) -> np.ndarray:
    red, green, blue = frames.detach().float().unbind(1)
    grey = (red * 0.299).add_(green, alpha=0.587).add_(blue, alpha=0.114)
    return grey.mul_(255).round_().nan_to_num_().clamp_(0, 255).byte().cpu().numpy()
