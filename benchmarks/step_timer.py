"""A callback that times each step on a GPU, without the wait for its data."""

import time
from typing import Any, ClassVar

import torch
from pytorch_lightning.callbacks import Callback


class StepTimer(Callback):
    seconds: ClassVar[list[float]] = []  # Of the last training. Hydra makes the instance.

    def on_train_start(self, *_: Any) -> None:
        self.seconds.clear()

    def on_train_batch_start(self, *_: Any) -> None:
        torch.cuda.synchronize()
        self.started = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        torch.cuda.synchronize()
        self.seconds.append(time.perf_counter() - self.started)
