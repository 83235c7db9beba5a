"""Weights & Biases: online when that will work, otherwise offline, and never a prompt."""

import contextlib
import logging
import netrc
import os
import shlex
import sys
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger

from sepconv_lab.errors import describe, first_line
from sepconv_lab.experiments.schema import Wandb

logger = logging.getLogger(__name__)


def server_settings() -> tuple[str, str | None]:
    """The server and mode set for W&B itself, by variables or by `wandb login` and `wandb offline`."""
    import configparser

    saved = configparser.ConfigParser(interpolation=None)
    home = Path(os.environ.get("WANDB_CONFIG_DIR") or Path.home() / ".config" / "wandb")
    with contextlib.suppress(configparser.Error):
        saved.read([home / "settings", Path("wandb", "settings")])
    url = os.environ.get("WANDB_BASE_URL") or saved.get("default", "base_url", fallback="https://api.wandb.ai")
    return url, os.environ.get("WANDB_MODE") or saved.get("default", "mode", fallback=None)


def obstacle_to_going_online() -> str | None:
    url = server_settings()[0]
    if not (os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE") or _has_saved_login(url)):
        return "you are not logged in"
    try:
        urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=5).close()
    except urllib.error.HTTPError:
        pass  # Any answer shows that the server is there.
    except (OSError, ValueError):
        return f"{url} does not answer"
    return None


def _has_saved_login(url: str) -> bool:
    for path in (os.environ.get("NETRC"), Path.home() / ".netrc", Path.home() / "_netrc"):
        with contextlib.suppress(OSError, netrc.NetrcParseError):
            if path and urllib.parse.urlparse(url).netloc in netrc.netrc(path).hosts:
                return True
    return False


def choose_mode(requested: str) -> str:
    mode = server_settings()[1] or "auto" if requested == "auto" else requested
    if mode in ("offline", "dryrun", "disabled"):
        return "disabled" if mode == "disabled" else "offline"
    if obstacle := obstacle_to_going_online():
        logger.log(logging.WARNING if mode == "online" else logging.INFO, "W&B is offline, because %s", obstacle)
        return "offline"
    return "online"


class Tracker(Logger):
    """A W&B run that cannot stop the work, and Lightning's view of it, so that `self.log` reaches it too."""

    name, version = "wandb", "0"

    def __init__(self, run: Any = None) -> None:
        super().__init__()
        self.run = run

    def send(self, action: Callable[[Any], object]) -> None:
        """W&B's service process dies with the signal that pre-empts a job, just when that job has to save."""
        try:
            if self.run is not None:
                action(self.run)
        except Exception as error:
            self.give_up(error)

    def give_up(self, error: BaseException) -> None:
        if self.run is not None:
            logger.warning("W&B stopped logging (%s); the same command sends what is missing", describe(error))
        self.run = None

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.send(lambda run: run.log({**metrics, "step": step}))

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run was given the whole config when it started."""


@contextlib.contextmanager
def wandb_run(settings: Wandb, mode: str, folder: Path, **options: Any) -> Iterator[Tracker]:
    """A W&B run, with a service process of its own. Its files are whole when this returns."""
    if mode == "disabled":
        yield Tracker()
        return
    if mode == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # Offline means no traffic at all.
    import wandb

    def start(mode: Any) -> Any:
        return wandb.init(
            project=settings.project,
            entity=settings.entity,
            tags=settings.tags,
            dir=folder.absolute(),  # W&B's service has a working folder of its own.
            mode=mode,
            resume="allow" if mode == "online" else None,
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", init_timeout=30, disable_git=True),
            **options,
        )

    exit_hooks = sys.exit, sys.excepthook
    try:
        run = start(mode)
    except wandb.Error as error:
        logger.warning("W&B is offline, because it could not start online: %s", first_line(error))
        run = start(mode := "offline")
    # Our own axis: W&B's must only grow, while a resumed run logs a few steps again.
    run.define_metric("*", step_metric="step")
    where = (
        run.url
        if mode == "online"
        else f"to upload it, run: wandb sync {shlex.quote(str(folder / 'wandb'))}/offline-run-*"
    )
    tracker, status = Tracker(run), 1
    try:
        yield tracker
        status = 0
    finally:
        tracker.send(lambda run: run.finish(exit_code=status))
        # `finish` returns before the service has written the run's log. Ending the service waits for that.
        try:
            wandb.teardown()
        except (Exception, SystemExit) as error:  # W&B exits with the status of a service that died.
            tracker.give_up(error)
        sys.exit, sys.excepthook = exit_hooks  # Each service wraps them once more.
    logger.info("W&B: %s", where)
