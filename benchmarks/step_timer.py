"""A callback that times the last third of a training's steps on a GPU, with their data, as they run in a row."""

import time
from typing import Any, ClassVar

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Callback


class StepTimer(Callback):
    seconds: ClassVar[float] = 0.0  # For each step of the last training. Hydra makes the instance.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        timed = max(trainer.max_steps // 3, 1)
        if trainer.global_step == trainer.max_steps - timed:
            torch.cuda.synchronize()
            self.started = time.perf_counter()
        elif trainer.global_step == trainer.max_steps:
            torch.cuda.synchronize()
            StepTimer.seconds = (time.perf_counter() - self.started) / timed
