"""Checkpoints of unfinished training: written atomically, checked when read, and two kept."""

import contextlib
import logging
import signal
import threading
from pathlib import Path
from types import FrameType
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.plugins import CheckpointIO

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import DataError, InputError, OutOfTimeError
from sepconv_lab.utils.signals import STOP_SIGNALS
from sepconv_lab.utils.tensor_files import read_tensors, write_tensors

_MOST_STEPS_TO_STOP = 100

logger = logging.getLogger(__name__)


class Stopped(SystemExit):
    """Training was told to stop, and has saved. A SystemExit, so that it ends a sweep too."""


class AtomicCheckpointIO(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_tensors(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def latest_checkpoint(folder: Path) -> Path | None:
    """The newest sound checkpoint. Damaged ones are renamed, not deleted."""
    for path in sorted(folder.glob("step-*.ckpt"), reverse=True):
        try:
            logger.info("Continuing from step %d", read_tensors(path)["global_step"])
            return path
        except storage.NewerFormatError:
            raise
        except (InputError, KeyError):
            logger.warning("%s is damaged, so training goes back to the checkpoint before it, or to the start", path)
            path.replace(path.with_suffix(".damaged"))
    return None


class Checkpointer(pl.Callback):
    """Saves every few steps, and on a signal. The signal then does what it would have done.

    Lightning's `ModelCheckpoint` saves a step before its validation, whose point a resumed run would then lack.
    """

    def __init__(self, folder: Path, every: int) -> None:
        self.folder = folder
        self.every = every
        self.received = 0
        self.last_step = 0
        self.random_state: dict[str, Any] = {}
        self.handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            # Taken now, since Lightning installs its own when fitting starts.
            self.handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step = trainer.global_step
        for number, handler in self.handlers.items():
            if handler != signal.SIG_IGN:
                signal.signal(number, self._receive)

    def restore_signals(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        self.received = number

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        """Before a step rather than after one, so that the last step's validation is saved too."""
        self._restore_random_state()  # Only now, since starting a loader draws from it.
        step = trainer.global_step
        if step == self.last_step:
            return
        self.last_step = step
        stop_signal = self._agreed_signal(trainer, module.device)
        if stop_signal or step % self.every == 0:
            self.save(trainer)
        if stop_signal:
            self._stop(stop_signal, step)

    def _restore_random_state(self) -> None:
        if not self.random_state:
            return
        torch.set_rng_state(self.random_state["cpu"])
        if self.random_state["cuda"] is not None and torch.cuda.is_initialized():
            torch.cuda.set_rng_state(self.random_state["cuda"])
        self.random_state = {}

    def _agreed_signal(self, trainer: pl.Trainer, device: torch.device) -> int:
        """All processes must stop at the same step, whichever of them was told."""
        if trainer.world_size == 1:
            return self.received
        # Asking waits for a GPU, so they ask just after a step that logs, which has waited already.
        every = min(trainer.log_every_n_steps, _MOST_STEPS_TO_STOP)  # type: ignore[attr-defined]
        if device.type != "cpu" and trainer.global_step % every:
            return 0
        return int(trainer.strategy.reduce(torch.tensor(self.received, device=device), reduce_op="max"))

    def _stop(self, number: int, step: int) -> None:
        self.received = 0
        logger.warning("%s: saved step %d. The same command continues from there.", signal.Signals(number).name, step)
        handler = self.handlers.get(number)
        if not callable(handler) or handler is signal.default_int_handler:
            raise Stopped(128 + number)
        handler(number, None)  # A launcher's, which may requeue the job or let it run on until it is killed.

    def on_before_backward(self, trainer: pl.Trainer, module: pl.LightningModule, loss: torch.Tensor) -> None:
        """Some of torch's own gradients crash on a CPU when they meet a NaN."""
        if loss.is_cpu and trainer.world_size == 1 and not loss.isfinite():
            raise diverged("the loss", trainer.global_step + 1)

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        """Data fails between steps, when all is in order. Several processes could save only together."""
        if isinstance(error, DataError) and trainer.training and trainer.world_size == 1 and trainer.global_step:
            self.save(trainer)

    def state_dict(self) -> dict[str, Any]:
        """For a user's network that draws random numbers, as dropout does."""
        return {
            "cpu": torch.get_rng_state(),
            "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.random_state = state

    def on_load_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, content: dict[str, Any]) -> None:
        # Lightning counts micro-batches, whose number per step may differ from the last attempt's.
        counts = content["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        for scope in ("total", "current"):
            counts[scope] = dict.fromkeys(counts[scope], content["global_step"] * trainer.accumulate_grad_batches)

    def save(self, trainer: pl.Trainer) -> None:
        check_finite(trainer.lightning_module, trainer.global_step)
        trainer.save_checkpoint(self.folder / f"step-{trainer.global_step:09}.ckpt", weights_only=False)
        if trainer.is_global_zero:
            for old in sorted(self.folder.glob("step-*.ckpt"))[:-2]:
                # Windows refuses while something reads it. The next save tries again.
                with contextlib.suppress(PermissionError):
                    old.unlink()

    def stop_if_out_of_time(self, trainer: pl.Trainer) -> None:
        """After a fit, which `max_time` may have ended early."""
        timers = [callback for callback in trainer.callbacks if isinstance(callback, Timer)]  # type: ignore[attr-defined]
        has_run_out = any((timer.time_remaining() or 1) <= 0 for timer in timers)
        if has_run_out and trainer.global_step < trainer.max_steps:
            self.save(trainer)
            raise OutOfTimeError(
                f"trainer.max_time ran out at step {trainer.global_step}: the same command continues from there"
            )


def check_finite(module: torch.nn.Module, step: int) -> None:
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise diverged("a weight", step)


def diverged(what: str, step: int) -> InputError:
    return InputError(
        f"training diverged: {what} is not finite at step {step}. Its last good checkpoint is kept; "
        "try a lower optimizer.lr, or trainer.gradient_clip_val=1"
    )
