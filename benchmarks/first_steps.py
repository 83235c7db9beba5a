"""Whether a recipe collapses at its start: its L1 error over blending's on the same batches, for each 20 steps.

    python benchmarks/first_steps.py [--steps 200] scale=paper +ablation=kernel_norm crop=64 batch_size=2 ...

The rate follows the whole training's schedule. It exits with 1 if a ratio is above 2 and above the first step's.
"""

import argparse
import sys
from typing import Any

import pytorch_lightning as pl
import torch

from sepconv_lab.config.compose import compose
from sepconv_lab.config.parsing import parse
from sepconv_lab.experiment.building import make_experiment
from sepconv_lab.nn.batch import Batch
from sepconv_lab.train import build_datamodule, build_module
from sepconv_lab.training.trainer import make_trainer, quietly

STEPS_IN_A_MEAN = 20


class Errors(pl.Callback):
    def __init__(self) -> None:
        self.errors: list[tuple[float, float]] = []  # The model's and blending's.

    def on_train_batch_end(self, trainer: Any, module: Any, losses: Any, batch: Batch, batch_idx: int) -> None:
        blended = (batch.frame0 + batch.frame1) / 2
        self.errors.append((losses["l1"].item(), (blended - batch.target).abs().mean().item()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--steps", type=int, default=200)
    arguments = parser.parse_intermixed_args()
    experiment = make_experiment(parse(compose([*arguments.overrides, "benchmarks=[]", "validation_crops=0"])))
    watch = Errors()
    trainer = make_trainer(experiment.config.trainer.others, callbacks=[watch], max_steps=arguments.steps, devices=1)
    with quietly():
        trainer.fit(build_module(experiment), build_datamodule(experiment))

    errors = torch.tensor(watch.errors)
    own, blending = errors.view(-1, STEPS_IN_A_MEAN, 2).mean(1).T
    ratios = own / blending
    at_first = errors[0, 0] / errors[0, 1]
    print(*arguments.overrides, f"| first step {at_first:.2f} |", *(f"{ratio:.2f}" for ratio in ratios))
    sys.exit(0 if ratios.max() <= max(2, at_first) else 1)
