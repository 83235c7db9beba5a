"""The random numbers that a network draws in training, as dropout does."""

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

_STREAM = 9  # Tells these seeds from those of the data.


class SeedEachPass(pl.Callback):
    """From the step and the part of its batch. So each process has draws of its own, and resuming repeats them."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, _: Any, batch_idx: int) -> None:
        accumulated = batch_idx % trainer.accumulate_grad_batches
        part = accumulated * trainer.world_size + trainer.global_rank
        seed = int(np.random.SeedSequence([self.seed, _STREAM, trainer.global_step, part]).generate_state(1)[0])
        # `torch.manual_seed` would also queue a call for every kind of device, which takes a millisecond.
        torch.default_generator.manual_seed(seed)
        if module.device.type != "cpu":
            getattr(torch, module.device.type).manual_seed(seed)
