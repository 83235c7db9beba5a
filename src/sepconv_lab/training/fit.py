"""Runs Lightning's Trainer on the module, from the last checkpoint if there is one."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from sepconv_lab.data.triplets import Positions, TrainingData
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.models import hardware
from sepconv_lab.ops.precision import tf32
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.batches import Curriculum, Loading, TrainingBatches, validation_batches
from sepconv_lab.training.curves import Curves, TrackerLogger
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import (
    AtomicCheckpointIO,
    Checkpointer,
    check_finite,
    is_out_of_time,
    latest_checkpoint,
)

logger = logging.getLogger(__name__)


def make_trainer(
    arguments: dict[str, Any], distributed: bool = False, finds_unused: bool = False, **ours: Any
) -> pl.Trainer:
    """Processes are always started outside Lightning, whose own launcher would run a whole sweep again."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    plugins: list[Any] = [AtomicCheckpointIO(), TorchElasticEnvironment() if distributed else LightningEnvironment()]
    arguments = {"num_sanity_val_steps": 0, "enable_model_summary": False, "logger": False, **arguments, **ours}
    callbacks = arguments.get("callbacks", [])
    arguments |= {
        "strategy": DDPStrategy(broadcast_buffers=False, find_unused_parameters=finds_unused)
        if distributed
        else "auto",
        # Lightning's own stay off, unless the user brings one.
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            return pl.Trainer(
                **arguments,
                plugins=plugins,
                use_distributed_sampler=False,
                check_val_every_n_epoch=None,
                max_epochs=-1,
            )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error


@contextlib.contextmanager
def _own_errors() -> Iterator[None]:
    """When a loader cannot start, Lightning's clearing up fails too, and its error takes the place of the cause."""
    try:
        yield
    except RuntimeError as error:
        if "iter(combined_loader)" in str(error) and error.__context__:
            raise error.__context__ from None
        raise


def fit(
    module: SepConvModule,
    data: TrainingData,
    loading: Loading,
    arguments: dict[str, Any],
    *,
    checkpoints: Path,
    checkpoint_every: int,
    precision: hardware.Precision,
    tracker: Tracker,
    validates_first: bool = False,
    may_leave_weights_unused: bool = False,
) -> Curves:
    """Train to the end of the module's schedule. `arguments` are the Trainer's."""
    curves = Curves(
        arguments["log_every_n_steps"], tracker, arguments.get("enable_progress_bar", True), validates_first
    )
    curves.validation = validation_batches(module.model, data, loading)
    checkpointer = Checkpointer(checkpoints, checkpoint_every)
    accumulate, distributed = arguments.get("accumulate_grad_batches", 1), torch.distributed.is_initialized()
    trainer = make_trainer(
        arguments,
        distributed,
        may_leave_weights_unused,
        max_steps=module.schedule.steps,
        val_check_interval=min(arguments["val_check_interval"], module.schedule.steps) * accumulate,
        precision={"bfloat16": "bf16-mixed", "float16": "16-mixed"}.get(precision, "32-true"),
        callbacks=[curves, checkpointer, *arguments.get("callbacks", [])],
        logger=[TrackerLogger(tracker), *arguments.get("logger", [])],
        default_root_dir=checkpoints.parent,
    )
    if arguments.get("profiler"):  # Its report would go to a logger of Lightning's, which is kept quiet.
        trainer.profiler.dirpath, trainer.profiler.filename = checkpoints.parent, "profile"  # type: ignore[attr-defined]
    found = [latest_checkpoint(checkpoints) if trainer.is_global_zero else (None, 0)]
    if distributed:
        torch.distributed.broadcast_object_list(found)
    path, step = found[0]
    if path:
        logger.info("Continuing from step %d", step)
    positions = Positions(
        step * loading.batch_size,
        loading.batch_size // (trainer.world_size * accumulate),
        trainer.global_rank,
        trainer.world_size,
    )
    stream = Curriculum(module.model, data, loading, module.schedule.warm_up)
    loader = TrainingBatches(stream, positions, loading.workers, trainer.strategy.root_device)
    try:
        with _own_errors(), warnings.catch_warnings(), tf32(precision != "float32"), hardware.flush_denormals():
            warnings.simplefilter("ignore", PossibleUserWarning)  # Advice on workers and resuming that does not apply.
            warnings.filterwarnings("ignore", ".*(LeafSpec|not in the checkpoint|in eval mode).*")
            trainer.fit(module, loader, curves.validation, ckpt_path=path, weights_only=True)
        if is_out_of_time(trainer):
            checkpointer.save(trainer)
            raise InputError(
                f"trainer.max_time ran out at step {trainer.global_step}: the same command continues from there"
            )
        if trainer.global_step < module.schedule.steps:
            logger.info("A callback ended training at step %d", trainer.global_step)
    finally:
        checkpointer.restore_signals()
        curves.close()
    check_finite(module, trainer.global_step)
    return curves
