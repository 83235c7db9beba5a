"""Checkpoints of unfinished training: written atomically, checked when read, and two kept."""

import contextlib
import logging
import signal
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.plugins import CheckpointIO

from sepconv_lab.training.stopping import Stopped, StopSignals
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import DivergedError, InputError, OutOfTimeError, describe
from sepconv_lab.utils.tensor_files import read_tensors, write_tensors

_MOST_STEPS_TO_STOP = 100

logger = logging.getLogger(__name__)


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
    """Saves every few steps, on a signal, and after a failure.

    Lightning's `ModelCheckpoint` saves a step before its validation, whose point a resumed run would then lack.
    """

    def __init__(self, folder: Path, every: int) -> None:
        self.folder = folder
        self.every = every
        self.signals = StopSignals()
        self.last_step = 0
        self.saved_step = 0
        self.is_updating = False  # The weights and the optimiser are then between two steps.

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.last_step = self.saved_step = trainer.global_step
        self.signals.listen(trainer.world_size)

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        """Before a step rather than after one, so that the last step's validation is saved too."""
        self.signals.note_step()
        step = trainer.global_step
        if step == self.last_step:
            return
        self.last_step = step
        stop_signal = self._agreed_signal(trainer, module.device)
        if stop_signal or step % self.every == 0:
            self.save(trainer)
        if stop_signal:
            name = signal.Signals(stop_signal).name
            logger.warning("%s: saved step %d. The same command continues from there.", name, step)
            self.signals.pass_on(stop_signal)

    def _agreed_signal(self, trainer: pl.Trainer, device: torch.device) -> int:
        """All processes must stop at the same step, whichever of them was told."""
        received = self.signals.received
        if trainer.world_size == 1:
            return received
        # Asking waits for a GPU, so they ask just after a step that logs, which has waited already.
        every = min(trainer.log_every_n_steps, _MOST_STEPS_TO_STOP)  # type: ignore[attr-defined]
        if device.type != "cpu" and trainer.global_step % every:
            return 0
        return int(trainer.strategy.reduce(torch.tensor(received, device=device), reduce_op="max"))

    def on_before_backward(self, trainer: pl.Trainer, module: pl.LightningModule, loss: torch.Tensor) -> None:
        """Some of torch's own gradients crash on a CPU when they meet a NaN."""
        if loss.is_cpu and trainer.world_size == 1 and not loss.isfinite():
            raise diverged("the loss", trainer.global_step + 1)

    def on_before_optimizer_step(self, *_: Any) -> None:
        self.is_updating = True

    def on_train_batch_end(self, *_: Any) -> None:
        self.is_updating = False

    def save_after(self, error: BaseException, trainer: pl.Trainer) -> None:
        """The finished steps, whatever has ended the fit. A diverged run keeps its last good checkpoint."""
        self.signals.hold()
        step = trainer.global_step
        if step > self.saved_step and not self.is_updating and not isinstance(error, DivergedError):
            try:
                check_finite(trainer.lightning_module, step)
                # `trainer.save_checkpoint` waits for the other processes, which may be waiting for this one.
                write_tensors(self._path(step), trainer._checkpoint_connector.dump_checkpoint(weights_only=False))
            except Exception as failure:  # The first error is the one to show.
                logger.info("Step %d could not be saved: %s", step, describe(failure))
            else:
                logger.info("Saved step %d. The same command continues from there.", step)
                self._keep_two()
        if isinstance(error, Stopped) and self.signals.received:  # It did not come between two steps.
            self.signals.pass_on(self.signals.received)

    def on_load_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, content: dict[str, Any]) -> None:
        # Lightning counts micro-batches, whose number per step may differ from the last attempt's.
        counts = content["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        for scope in ("total", "current"):
            counts[scope] = dict.fromkeys(counts[scope], content["global_step"] * trainer.accumulate_grad_batches)
        # After a failure in validation, Lightning would take that up again in place of a step.
        for scope in ("total", "current"):
            validated = content["loops"]["fit_loop"]["epoch_loop.val_loop.batch_progress"]
            validated[scope] = dict.fromkeys(validated[scope], 0)
        content["callbacks"].pop("Timer", None)  # Each attempt has all of `max_time`.

    def _path(self, step: int) -> Path:
        return self.folder / f"step-{step:09}.ckpt"

    def save(self, trainer: pl.Trainer) -> None:
        self.signals.hold()
        check_finite(trainer.lightning_module, trainer.global_step)
        trainer.save_checkpoint(self._path(trainer.global_step), weights_only=False)
        self.saved_step = trainer.global_step
        if trainer.is_global_zero:
            self._keep_two()

    def _keep_two(self) -> None:
        for old in sorted(self.folder.glob("step-*.ckpt"))[:-2]:
            # Windows refuses while something reads it. The next save tries again.
            with contextlib.suppress(PermissionError):
                old.unlink(missing_ok=True)

    def stop_if_out_of_time(self, trainer: pl.Trainer) -> None:
        """After a fit, which `max_time` may have ended early."""
        timers = [callback for callback in trainer.callbacks if isinstance(callback, Timer)]  # type: ignore[attr-defined]
        has_run_out = any((timer.time_remaining() or 1) <= 0 for timer in timers)
        if has_run_out and trainer.global_step < trainer.max_steps:
            self.save(trainer)
            raise OutOfTimeError(f"trainer.max_time ran out at step {trainer.global_step}")


def check_finite(module: torch.nn.Module, step: int) -> None:
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise diverged("a weight", step)


def diverged(what: str, step: int) -> DivergedError:
    return DivergedError(
        f"training diverged: {what} is not finite at step {step}. Its last good checkpoint is kept; "
        "try a lower optimizer.lr, or trainer.gradient_clip_val=1"
    )
