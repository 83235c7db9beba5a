"""A data set: one NumPy file for each clip, of shape [frames, H, W, 3]."""

from pathlib import Path

import numpy as np


class Arrays:
    def __init__(self, root: Path) -> None:
        self.files = sorted(root.glob("*.npy"))

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> np.ndarray:
        return np.load(self.files[index])
