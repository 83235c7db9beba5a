"""A W&B run that can neither stop the work nor hold it up: every call to W&B is made by one other thread.

Lightning's `WandbLogger` cannot serve. It calls W&B from the training thread, so a slow server delays a job and a dead
service ends it. It also lets W&B number the rows, so a resumed run would log some of them twice.
"""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from sepconv_lab.runs.tracking import account, logged_keys, privacy
from sepconv_lab.runs.tracking.account import Request
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import OutOfTimeError, describe, first_line
from sepconv_lab.utils.text import shell_command

START_SECONDS, FINISH_SECONDS = 30, 120
MOST_TAG, MOST_NAME = 64, 128  # Characters that W&B takes.

Pictures = Mapping[str, Sequence[tuple[Any, str]]]  # Under each key, [H, W, 3] arrays and their captions.

logger = logging.getLogger(__name__)


class Tracker:
    """Point n of a run's curves is row n of its history, so that each attempt knows where the last one ended."""

    def __init__(self, rows: int = 0, aliases: Mapping[str, str] | None = None) -> None:
        self.rows = rows  # That the run has.
        self.aliases = aliases  # What W&B calls each benchmark. None leaves all their names.
        self.run: Any = None
        self.keys: set[str] = set()  # That it has logged.
        self.id, self.mode, self.where, self.is_whole = "", "disabled", "", False
        self._thread: ThreadPoolExecutor | None = None

    @property
    def is_on(self) -> bool:
        return self._thread is not None

    def send(self, action: Callable[[Any], object]) -> None:
        """W&B's service process dies with the signal that pre-empts a job, just when that job has to save."""

        def guarded() -> None:
            try:
                if self.run is not None:
                    action(self.run)
            except Exception as error:
                self._give_up(error)

        if self._thread:
            self._thread.submit(guarded)

    def _give_up(self, error: BaseException) -> None:
        if self.run is not None:
            logger.warning("W&B stopped logging (%s); the same command sends what is missing", describe(error))
            with contextlib.suppress(Exception):  # Or its threads would outlive its service.
                self.run.finish(exit_code=1)
        self.run = None

    def follow(self, points: Sequence[Mapping[str, float]]) -> None:
        """Send those that the run lacks, of a list that only grows."""
        count = len(points)

        def catch_up(run: Any) -> None:
            for point in points[self.rows : count]:
                self.add_row(run, point)

        self.send(catch_up)

    def add_row(self, run: Any, values: Mapping[str, Any], pictures: Pictures | None = None) -> None:
        """For the functions that `send` is given."""
        run.log(self._row(values, pictures), step=self.rows, commit=True)
        self.rows += 1

    def add_to_next_row(self, values: Mapping[str, float], pictures: Pictures | None = None) -> None:
        self.send(lambda run: run.log(self._row(values, pictures), step=self.rows, commit=False))

    def mark(self, **faults: bool) -> None:
        """Sets `plateaued` or `came_apart`, as a tag beside the run's name and as a column of its summary."""

        def mark(run: Any) -> None:
            run.summary.update(faults)
            others = [tag for tag in run.tags if tag not in faults]
            tags = (*others, *(name for name in faults if faults[name]))
            if tags != tuple(run.tags):
                run.tags = tags

        self.send(mark)

    def _row(self, values: Mapping[str, Any], pictures: Pictures | None) -> dict[str, Any]:
        import wandb

        row = dict(values)
        for key, shown in (pictures or {}).items():
            row[key] = [wandb.Image(pixels, caption=caption) for pixels, caption in shown]
        row = {panel_key(self._with_alias(key)): value for key, value in row.items()}
        self.keys.update(row)
        return row

    def _with_alias(self, key: str) -> str:
        """Curves may hold a benchmark that this command does not name, and so has no alias for."""
        section, _, rest = key.partition("/")
        benchmark, _, metric = rest.partition("/")
        if section != "during_training" or self.aliases is None:
            return key
        return f"{section}/{self.aliases.get(benchmark, privacy.alias(storage.digest(benchmark)))}/{metric}"

    def _start(self, request: Request, folder: Path, was_started: bool, options: dict[str, Any]) -> None:
        import wandb

        def start() -> Any:
            settings = {"init_timeout": START_SECONDS, "finish_timeout": FINISH_SECONDS, "finish_timeout_raises": True}
            settings |= {"disable_git": True} if request.logs_private else privacy.QUIET_SETTINGS
            return wandb.init(
                project=account.project_of(request),
                entity=request.entity,
                dir=folder.absolute(),  # W&B's service has a working folder of its own.
                mode=self.mode,  # type: ignore[arg-type]
                resume="allow",
                allow_val_change=True,
                reinit="create_new",
                settings=wandb.Settings(silent=True, console="off", **settings),  # type: ignore[arg-type]
                **options,
            )

        try:
            if (mode := account.choose_mode(request)) == "disabled":
                return
            self.mode = mode
            options["name"] = request.name or account.settings().run_name or options.get("name")
            theirs = request.tags or account.settings().run_tags or ()
            options["tags"] = list(dict.fromkeys([*theirs, *(each[:MOST_TAG] for each in options.get("tags", ()))]))
            options |= {key: options[key][:MOST_NAME] for key in ("name", "group") if options.get(key)}
            if mode == "online":
                if "study" in options.get("config", {}):  # Nothing here remembers which of its runs were deleted.
                    options["id"] = account.find_or_make_id(request, "study", options["config"]["study"])
                elif was_started and account.has_run(request, options["id"]) is False:
                    options["id"], self.rows = storage.digest(options["id"])[: len(options["id"])], 0
                try:
                    self.run = start()
                except Exception as error:
                    logger.warning("W&B is offline, because it could not start online: %s", first_line(error))
                    self.mode = "offline"
                else:
                    self.rows = self.run.step
            if self.mode == "offline":
                self.run = start()
            self.id = self.run.id
            self.run.define_metric("*", step_metric="step")
        except Exception as error:
            logger.warning("W&B is off, because it could not start: %s", describe(error))
            self.run = None

    def _finish(self, run: Any, status: int, folder: Path) -> None:
        self.where = run.url if self.mode == "online" else f"to upload it, run: {_sync_command(folder)}"
        run.finish(exit_code=status)


def panel_key(key: str) -> str:
    """W&B's panels cannot show a key with a comma or a space, and it names media files after their keys."""
    parts = [re.sub(r"[^\w.-]+|^\.+$", "_", part) for part in key.split("/")]
    return "/".join(part[:100] for part in parts)


def set_offline_logs_aside(folder: Path, run_id: str) -> None:
    """So that `wandb sync` sends none of them."""
    for log in folder.glob(f"wandb/offline-run-*/run-{run_id}.wandb"):
        storage.replace(log, log.with_suffix(".replaced"))


def unsent_logs(folders: Sequence[Path]) -> list[Path]:
    logs = [log for folder in folders for log in sorted(folder.glob("wandb/offline-run-*"))]
    return [log for log in logs if any(log.glob("*.wandb")) and not any(log.glob("*.wandb.synced"))]


def _sync_command(folder: Path) -> str:
    """Each log by name, since not every shell expands a pattern."""
    return shell_command(["wandb", "sync", *map(str, unsent_logs([folder]))])


@contextlib.contextmanager
def tracked(
    request: Request,
    folder: Path,
    rows: int = 0,
    aliases: Mapping[str, str] | None = None,
    was_started: bool = False,
    is_quiet: bool = False,
    **options: Any,
) -> Iterator[Tracker]:
    """A W&B run, with a service process of its own. Afterwards `is_whole` says whether it has all that was sent."""
    tracker = Tracker(rows, aliases)
    status = 1
    if request.known_mode == "disabled":
        yield tracker
        return
    service = contextlib.ExitStack()
    service.enter_context(account.using_wandb())  # Imports it here: a loader's workers must not fork in mid-import.
    tracker._thread = ThreadPoolExecutor(1, "wandb")
    tracker._thread.submit(tracker._start, request, folder, was_started, options)
    try:
        yield tracker
        status = 0
    except OutOfTimeError:
        status = 0
        raise
    finally:
        tracker.send(lambda run: tracker._finish(run, status, folder))
        tracker._thread.shutdown()
        try:
            service.close()  # `finish` returns before the service has written the run's log.
        except Exception as error:
            tracker._give_up(error)
        tracker.is_whole = tracker.run is not None
        if tracker.is_whole:
            logged_keys.add(folder, request.destination, tracker.keys)
    if tracker.is_whole and not is_quiet:
        logger.info("W&B: %s", tracker.where)
