"""A motion estimator of your own for the motion prior: here, OpenCV's version of Farnebäck's."""

import cv2
import numpy as np
import torch


class Farneback:
    def __init__(self, window: int) -> None:
        self.window = window

    def __call__(self, source: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        """From two [B, 3, H, W] RGB frames in 0..1 to each source pixel's (x, y) travel, as [B, 2, H, W]."""
        pairs = zip(*(255 * frames.mean(1).cpu().numpy() for frames in (source, target)), strict=True)
        flows = [cv2.calcOpticalFlowFarneback(*pair, None, 0.5, 5, self.window, 3, 5, 1.1, 0) for pair in pairs]
        return torch.from_numpy(np.stack(flows)).permute(0, 3, 1, 2)
