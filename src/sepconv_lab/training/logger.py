"""The run's own Lightning logger, which keeps the points of `curves.json` and has W&B follow them."""

import math
from collections.abc import Mapping
from typing import Any

from pytorch_lightning.loggers import Logger

from sepconv_lab.runs.tracking.tracker import Tracker

_VALIDATION = ("validation/psnr", "validation/ssim", "validation/frame_psnr", "validation/motion_gain")
_SINGLE_STEPS = ("train/loss", "train/l1", "train/lr", "epoch")


class RunLogger(Logger):
    """Every process has the same points, so that all make the same decisions. Only the first one's tracker is on."""

    name = "run"
    version = "0"

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker
        self.points: list[dict[str, float]] = []

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """What Lightning has reduced. One step's losses are too noisy to read, and `Curves` adds their means."""
        scores = {}
        users_own = {}
        for name, value in metrics.items():
            if name in _VALIDATION:
                scores[name] = value
            elif name not in _SINGLE_STEPS and not name.startswith("loss/"):
                users_own[name] = value
        if users_own:
            self.tracker.add_to_next_row(users_own)
        if scores and all(map(math.isfinite, scores.values())):
            self.add_point(step or 0, scores)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run was given the whole config when it started."""

    def add_point(self, step: int, values: Mapping[str, float]) -> None:
        self.points.append({"step": step, **values})
        self.tracker.follow(self.points)

    def has_validated(self, step: int) -> bool:
        return any(point["step"] == step and point.keys() & _VALIDATION for point in self.points)
