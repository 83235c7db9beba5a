"""One process at a time works on a run."""

import contextlib
import logging
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from sepconv_lab.runs.folder import RunFolder, find_folder, read
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Launch:
    """The command that a job belongs to."""

    id: str  # The same for all jobs of a sweep, and after a requeue, so that `fresh` happens only once.
    group: str | None = None
    is_sweep: bool = False


@contextlib.contextmanager
def lock_run(
    root: Path, run_id: str, name: str, launch: Launch, fresh: bool, named: Path | None = None
) -> Iterator[RunFolder]:
    """The system lets go of the lock however the process ends. `named` is the run's folder, if the user gave it."""
    (locks := root / ".locks").mkdir(parents=True, exist_ok=True)
    lock = FileLock(locks / f"{run_id}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        logger.info("Waiting for another process that is working on %s", find_folder(root, run_id, name).path)
        lock.acquire(poll_interval=0.5)
    try:
        folder = RunFolder(named) if named else find_folder(root, run_id, name)
        is_users_copy = (
            not named and folder.path.name != f"{name}-{run_id}" and not folder.path.name.startswith("evaluate-")
        )
        if fresh and is_users_copy:
            folder = RunFolder(root / f"{name}-{run_id}")
        if fresh and folder.path.exists() and not _started_by(folder, launch):
            aside = root / ".replaced" / f"{folder.path.name}.{uuid.uuid4().hex[:6]}"
            aside.parent.mkdir(exist_ok=True)
            logger.info("The earlier run is now in %s", folder.path.rename(aside))
        folder.path.mkdir(exist_ok=True)
        storage.remove_partials(folder.path)
        yield folder
    finally:
        lock.release()


def is_locked(root: Path, run_id: str) -> bool | None:
    """None where that cannot be asked, as in someone else's folder."""
    if not (path := root / ".locks" / f"{run_id}.lock").exists():
        return False
    try:
        # Asking takes the lock for a moment, so those who ask take turns, or each could mistake the other for a job.
        with FileLock(path.with_name("asking"), poll_interval=0.001), FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
    except (OSError, NotImplementedError):
        return None


def _started_by(folder: RunFolder, launch: Launch) -> bool:
    with contextlib.suppress(InputError):  # A damaged run is just what `fresh` is for.
        return read(folder.record).get("launch") == launch.id
    return False
