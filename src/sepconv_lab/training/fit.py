"""Runs Lightning's Trainer on the module, from the last checkpoint if there is one."""

import logging
import os
import signal
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from torch.utils.data import DataLoader

from sepconv_lab.data.aligned import AlignedStream
from sepconv_lab.data.triplets import CropStream, Positions, TrainingData, Triplets
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.models import hardware
from sepconv_lab.training.curves import Curves
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import STOP_SIGNALS, AtomicCheckpointIO, Checkpointer, check_finite, latest_checkpoint

logger = logging.getLogger(__name__)

Stream = CropStream | AlignedStream


@dataclass(frozen=True)
class Loading:
    crop: int
    batch_size: int  # Over all processes and accumulated micro-batches.
    seed: int
    validation_crops: int
    workers: int | None = None


def make_trainer(arguments: dict[str, Any], distributed: bool = False, **ours: Any) -> pl.Trainer:
    """Processes are always started outside Lightning, whose own launcher would run a whole sweep again."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    plugins: list[Any] = [AtomicCheckpointIO(), TorchElasticEnvironment() if distributed else LightningEnvironment()]
    arguments = {"num_sanity_val_steps": 0, "enable_model_summary": False, "logger": False, **arguments, **ours}
    arguments |= {
        "strategy": DDPStrategy(broadcast_buffers=False) if distributed else "auto",
        "enable_progress_bar": False,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            return pl.Trainer(
                **arguments,
                plugins=plugins,
                enable_checkpointing=False,
                use_distributed_sampler=False,
                check_val_every_n_epoch=None,
                max_epochs=-1,
            )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error


def fit(
    module: SepConvModule,
    data: TrainingData,
    loading: Loading,
    arguments: dict[str, Any],
    *,
    checkpoints: Path,
    checkpoint_every: int,
    precision: hardware.Precision,
    tracker: Logger,
) -> Curves:
    """Train to the end of the module's schedule. `arguments` are the Trainer's."""
    curves = Curves(arguments["log_every_n_steps"], arguments.get("enable_progress_bar", True))
    checkpointer = Checkpointer(checkpoints, checkpoint_every)
    accumulate, distributed = arguments.get("accumulate_grad_batches", 1), torch.distributed.is_initialized()
    trainer = make_trainer(
        arguments,
        distributed,
        max_steps=module.schedule.steps,
        val_check_interval=min(arguments["val_check_interval"], module.schedule.steps) * accumulate,
        precision={"bfloat16": "bf16-mixed", "float16": "16-mixed"}.get(precision, "32-true"),
        callbacks=[curves, checkpointer],
        logger=tracker,
        default_root_dir=checkpoints.parent,
    )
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
    loader = _loader(_stream(module, data.train, loading.crop, loading.seed), positions, loading.workers, trainer)
    try:
        with warnings.catch_warnings(), hardware.tf32(precision != "float32"), hardware.flush_denormals():
            warnings.simplefilter("ignore", PossibleUserWarning)  # Advice on workers and resuming that does not apply.
            warnings.filterwarnings("ignore", ".*(LeafSpec|not in the checkpoint).*")
            trainer.fit(module, loader, _validation_batches(module, data, loading), ckpt_path=path, weights_only=True)
        if trainer.global_step < module.schedule.steps:
            checkpointer.save(trainer)
            raise InputError(
                f"trainer.max_time ran out at step {trainer.global_step}: the same command continues from there"
            )
    finally:
        checkpointer.restore_signals()
        curves.close()
    check_finite(module, trainer.global_step)
    return curves


def _stream(module: SepConvModule, triplets: Triplets, crop: int, seed: int) -> Stream:
    if module.model.prior:
        return AlignedStream(triplets, crop, seed, module.model.estimator)
    return CropStream(triplets, crop, seed)


def _loader(stream: Stream, positions: Positions, workers: int | None, trainer: pl.Trainer) -> DataLoader[Any]:
    device = trainer.strategy.root_device.type
    if workers is None:  # On a CPU, workers would only take cores from the network.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = 0 if device == "cpu" else min(8, max(1, cores - 1))
    if workers:
        stream[range(1)]  # Whatever the data builds on first use is then built once, before the fork.
    return DataLoader(
        stream,
        batch_size=None,
        sampler=positions,
        num_workers=workers,
        pin_memory=device == "cuda",
        worker_init_fn=_ignore_stop_signals,
    )


def _ignore_stop_signals(_worker: int) -> None:
    """Ctrl-C and Slurm signal every process, and the step under way still needs its data to finish and be saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _validation_batches(module: SepConvModule, data: TrainingData, loading: Loading) -> DataLoader[Any] | None:
    """The same crops for every seed."""
    if data.validation is None or not loading.validation_crops:
        return None
    stream, positions = _stream(module, data.validation, loading.crop, seed=0), range(loading.validation_crops)
    batches = [stream[positions[first : first + 16]] for first in positions[::16]]
    return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]
