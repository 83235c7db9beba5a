"""A short real training of an experiment with someone's own components, so that a mistake in one shows at once."""

import contextlib
import dataclasses
import re
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from sepconv_lab.checkpoints.model_files import load_model, save_model
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.train import build_datamodule, build_module, build_trainer, build_users_objects
from sepconv_lab.training.trainer import quietly
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.processes import ProcessGroup
from sepconv_lab.utils.tensor_files import read_tensors
from sepconv_lab.utils.user_code import explained

_ODD_FRAMES = (2, 1, 3, 37, 53)


class _FiniteLosses(pl.Callback):
    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, losses: Any, *_: Any) -> None:
        for name, value in losses.items():
            if name.startswith("loss/") and not value.isfinite():
                raise InputError(f"the first value of the loss {name.removeprefix('loss/')} is {value.item()}")


def try_training(experiment: Experiment, device: torch.device) -> None:
    """Takes a step of the motion curriculum, if it has one, and a step on the data. Then saves and loads."""
    spec = experiment.training
    module = build_module(experiment)
    data = build_datamodule(experiment)
    curriculum = dataclasses.replace(experiment.curriculum, steps=min(experiment.curriculum.steps, 1))
    module.curriculum = data.curriculum = curriculum
    data.batch_size, data.crop_schedule, data.workers = 2, (), 0
    data.damage.warns = False

    with tempfile.TemporaryDirectory() as name, quietly(), _restoring_determinism():
        folder = Path(name)
        build_users_objects([*spec.callbacks, *spec.loggers], folder)
        short = {"max_steps": curriculum.steps + 1, "accumulate_grad_batches": 1, "limit_val_batches": 0}
        trainer = build_trainer(experiment.on_one_device(), ProcessGroup(device), callbacks=[_FiniteLosses()], **short)
        with _blaming(experiment, device):
            trainer.fit(module, data)
        with explained(f"{(spec.scheduler or spec.optimizer).where}: after a step, and saving its state"):
            trainer.save_checkpoint(folder / "step.ckpt", weights_only=False)
            read_tensors(folder / "step.ckpt")
        with explained(f"{spec.architecture.where}: after saving and loading, on frames of 53x37"), torch.no_grad():
            save_model(folder / "model.ckpt", module.model)
            load_model(folder / "model.ckpt", **spec.objects()).to(device)(*torch.rand(_ODD_FRAMES, device=device))


@contextlib.contextmanager
def _blaming(experiment: Experiment, device: torch.device) -> Iterator[None]:
    """Names the components whose files an error came through, or else all that are the user's."""
    try:
        yield
    except Exception as error:
        lacking = re.search(r"(\S+) does not have a deterministic implementation", f"{error} {error.__cause__}")
        if lacking:
            raise InputError(
                f"trainer.deterministic=true: this model needs {lacking[1]}, which torch cannot make deterministic on "
                f"{device.type}. Leave the setting out, or use trainer.deterministic=warn"
            ) from error
        if isinstance(error, InputError) and error.__cause__:  # It has been explained already.
            raise
        passed = {Path(call.filename).absolute() for call in traceback.extract_tb(error.__traceback__)}
        own = [component for component in experiment.training.components if component.files]
        suspects = [component for component in own if passed.intersection(component.files)] or own
        with explained(", ".join(component.where for component in suspects) or "the first step"):
            raise


@contextlib.contextmanager
def _restoring_determinism() -> Iterator[None]:
    """Lightning leaves it as its Trainer had it."""
    before = torch.are_deterministic_algorithms_enabled()
    warns_only = torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before, warn_only=warns_only)
