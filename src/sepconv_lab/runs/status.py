"""What state a run is in. A process that works on one keeps `status.json` fresh, and removes it when it succeeds."""

import contextlib
import math
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

from sepconv_lab.runs.folder import RunFolder, came_apart, is_plateaued, read, validation_psnr, write
from sepconv_lab.runs.lock import is_locked
from sepconv_lab.utils.errors import InputError, OutOfTimeError, describe

BEAT_SECONDS = 5
SILENT_SECONDS = 90  # After which a job on another node is taken for dead. It allows for clocks and file caches.


class Heartbeat:
    """It beats in a thread, so that a long step, a validation or scoring does not look like death."""

    def __init__(self, folder: RunFolder, steps: int | None, is_training: bool) -> None:
        step = folder.saved_step if is_training else steps
        self.folder = folder
        self.values: dict[str, Any] = {"state": "running", "host": socket.gethostname(), "step": step}

    def update(self, **values: float | None) -> None:
        self.values = self.values | {
            key: each if each and math.isfinite(each) else None for key, each in values.items()
        }

    def _write(self, **last: str) -> None:
        with contextlib.suppress(OSError):  # On a full disk, the save that fails next says so.
            write(self.folder.status, self.values | last)

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        def beat() -> None:
            while not done.wait(BEAT_SECONDS):
                self._write()

        done, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
        self._write()
        thread.start()
        with contextlib.ExitStack() as stack:
            stack.push(self._end)
            stack.callback(thread.join)
            stack.callback(done.set)
            yield

    def _end(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        if error is None:
            self.folder.status.unlink(missing_ok=True)
        elif isinstance(error, Exception) and not isinstance(error, OutOfTimeError):
            self._write(state="failed", error=describe(error))
        else:
            self._write(state="stopped")


def status_of(folder: RunFolder) -> dict[str, Any]:
    """Returns a run's line of `sepconv-lab status`."""
    record = read(folder.record)
    beat, age = _last_beat(folder)
    state = _state(folder, record, beat, age)
    steps = record["identity"].get("steps")
    status = {
        "run": folder.path.name,
        "path": str(folder.path),
        "state": state,
        "step": folder.saved_step,  # A run that has ended goes on from its checkpoint, whatever step it had reached.
        "steps": steps,
        "validation_psnr": beat.get("validation_psnr"),
        "plateaued": bool(beat.get("plateaued")),
        "came_apart": bool(beat.get("came_apart")),
        "seconds_left": None,
        "host": beat.get("host"),
        "killed": state == "stopped" and beat.get("state") == "running",
        "error": beat.get("error") if state == "failed" else None,
    }
    if state == "running":
        status.update(step=max(beat.get("step") or 0, folder.saved_step), seconds_left=beat.get("seconds_left"))
    if folder.model.exists():
        curves = read(folder.curves)
        status["step"] = max((point["step"] for point in curves.get("points", ())), default=steps)
        if curves:
            status["validation_psnr"] = validation_psnr(curves)
            status.update(plateaued=is_plateaued(curves), came_apart=came_apart(curves))
    if not steps:
        status["step"] = None
    return status


def _last_beat(folder: RunFolder) -> tuple[dict[str, Any], float]:
    """Returns `status.json`, and its age in seconds."""
    try:
        return read(folder.status), time.time() - folder.status.stat().st_mtime
    except (InputError, OSError):  # Its job may end at this very moment.
        return {}, math.inf


def _state(folder: RunFolder, record: dict[str, Any], beat: dict[str, Any], age: float) -> str:
    # The lock is the surest sign, but not every cluster's file system shares locks between nodes.
    locked = is_locked(folder.path.absolute().parent, record["id"])
    is_elsewhere = beat.get("host") != socket.gethostname() or locked is None
    if locked or (beat.get("state") == "running" and is_elsewhere and age < SILENT_SECONDS):
        return "running"
    if beat.get("state") == "failed":
        return "failed"
    is_scored_method = "steps" not in record["identity"] and folder.all_results()
    if not beat and (folder.model.exists() or is_scored_method):
        return "finished"
    return "stopped"
