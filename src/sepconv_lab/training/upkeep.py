"""Checks a run's folder before it is used again, and keeps its record up to date."""

import contextlib
import logging
import shutil
from pathlib import Path

from torch import nn

from sepconv_lab.data.damage import DamageLog
from sepconv_lab.runs.folder import RunFolder, read, write
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.tensor_files import read_tensors

logger = logging.getLogger(__name__)


def set_damaged_files_aside(folder: RunFolder) -> None:
    """Whatever can be made again then is. A finished model's training cannot be, without the user's word."""
    needs = {folder.record: ("identity", "attempts", "wandb"), folder.curves: ("points",)}
    for path, keys in (needs | dict.fromkeys(folder.all_results(), ("benchmarks", "ensemble"))).items():
        if path.is_file() and not _is_sound(path, keys):
            outcome = "its curves are lost" if path == folder.curves else "it is made again"
            logger.warning("%s is damaged, so %s. It is kept as %s", path, outcome, _set_aside(path).name)
    try:
        if folder.model.exists():
            read_tensors(folder.model)
    except storage.NewerFormatError:
        raise
    except InputError as error:
        if not any(folder.checkpoints.glob("step-*.ckpt")):
            raise InputError(f"{error}. Restore it from a copy, or add fresh=true to train again") from error
        logger.warning("%s is damaged, so training goes back to its last checkpoint", folder.model)
        _set_aside(folder.model)


def _is_sound(path: Path, keys: tuple[str, ...]) -> bool:
    try:
        return set(keys) <= read(path).keys()
    except storage.NewerFormatError:
        raise
    except InputError:
        return False


def _set_aside(path: Path) -> Path:
    return storage.replace(path, path.with_name(f"{path.name}.damaged"))


def record_damage(folder: RunFolder) -> None:
    """Moves the samples that an attempt has replaced into the run's record."""
    if found := DamageLog(folder.damaged).samples():
        with contextlib.suppress(OSError):  # On a full disk, the next attempt does it.
            record = read(folder.record)
            samples = record.get("damaged_samples", {}).get("samples", {}) | found
            write(folder.record, record | {"damaged_samples": {"count": len(samples), "samples": samples}})
            shutil.rmtree(folder.damaged, ignore_errors=True)
            logger.warning("Damaged samples that were replaced: %d. %s lists them", len(samples), folder.record)


def note_batch_norm(folder: RunFolder, model: nn.Module, passes: int) -> None:
    """`passes` is the number of devices times the accumulated batches, on which only such a network depends."""
    if any(isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.training for layer in model.modules()):
        write(folder.record, read(folder.record) | {"batch_norm_passes": passes})
