"""Lightning's Trainer, set up to count in steps, to save atomically, and to start no processes of its own."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from sepconv_lab.training.resume import AtomicCheckpointIO
from sepconv_lab.utils.errors import InputError, first_line

LIGHTNING_PRECISIONS = {"float32": "32-true", "tf32": "32-true", "bfloat16": "bf16-mixed", "float16": "16-mixed"}
_DEFAULTS: dict[str, Any] = {
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "logger": False,
    "inference_mode": False,
}


def make_trainer(
    arguments: dict[str, Any], distributed: bool = False, finds_unused: bool = False, **ours: Any
) -> pl.Trainer:
    """Processes are always started outside Lightning, whose own launcher would run a whole sweep again."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    arguments = _DEFAULTS | arguments | ours
    # Lightning's own bar and checkpoints stay off, unless the user brings one.
    callbacks = arguments.get("callbacks", [])
    arguments["enable_progress_bar"] = any(isinstance(callback, ProgressBar) for callback in callbacks)
    arguments["enable_checkpointing"] = any(isinstance(callback, Checkpoint) for callback in callbacks)
    if distributed:
        arguments["strategy"] = DDPStrategy(broadcast_buffers=False, find_unused_parameters=finds_unused)
        plugins: list[Any] = [AtomicCheckpointIO(), TorchElasticEnvironment()]
    else:
        arguments["strategy"] = "auto"
        plugins = [AtomicCheckpointIO(), LightningEnvironment()]
    try:
        with quietly():
            trainer = pl.Trainer(
                **arguments,
                plugins=plugins,
                use_distributed_sampler=False,
                check_val_every_n_epoch=None,
                max_epochs=-1,
            )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error
    # Lightning asks all processes about its own SIGTERM handler before each step, and waits for the GPU to answer.
    # Ours replaces that handler, and they agree on a stop where a step has waited anyway.
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
    if arguments.get("profiler"):  # Its report would go to a logger of Lightning's, which is kept quiet.
        profiler = trainer.profiler  # type: ignore[attr-defined]
        profiler.dirpath = trainer.default_root_dir
        profiler.filename = "profile"
    return trainer


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without Lightning's advice on workers, resuming and frozen parts, which does not apply."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*(LeafSpec|in eval mode|no `val_dataloader`|length of .* is zero).*")
        warnings.filterwarnings("ignore", ".*callbacks used to create the checkpoint.*Timer.*")
        yield
