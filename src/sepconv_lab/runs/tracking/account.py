"""The user's settings, login and server. W&B is asked for each, since it keeps them where it likes."""

import contextlib
import logging
import os
import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import first_line

DEFAULT_PROJECT = "sepconv-lab"
_ANSWER_SECONDS = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What the command says. None leaves a value to W&B's own variables and settings files."""

    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    tags: list[str] | None = None
    logs_private: bool = False

    @property
    def known_mode(self) -> str:
        """As far as is known without the second or two that importing W&B takes."""
        mode = os.environ.get("WANDB_MODE") or "auto" if self.mode == "auto" else self.mode
        return {"dryrun": "offline", "run": "online", "shared": "online"}.get(mode, mode)

    @property
    def destination(self) -> str:
        """Runs are published once to each."""
        entity, project = self.entity or os.environ.get("WANDB_ENTITY"), self.project or os.environ.get("WANDB_PROJECT")
        return f"{entity or ''}/{project or DEFAULT_PROJECT}"


def upload_folder() -> Path:
    """Where W&B itself keeps its `wandb` folder, for logs that belong to no run's folder, or else the cache."""
    folder = Path(os.environ.get("WANDB_DIR") or ".").expanduser()
    if folder.exists() and not os.access(folder, os.W_OK):
        return storage.cache_root() / "uploads"
    return folder


def agents_trial() -> str | None:
    """The id of the W&B run that a sweep's agent has started this process for."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def settings() -> Any:
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings


def project_of(request: Request) -> str:
    return request.project or settings().project or DEFAULT_PROJECT


def _api() -> Any:
    import wandb

    settings().silent = True
    return wandb.Api(timeout=_ANSWER_SECONDS)


def entity_of(request: Request) -> str:
    """May ask the server."""
    return request.entity or settings().entity or _api().default_entity


@contextlib.contextmanager
def using_wandb() -> Iterator[None]:
    """Ends W&B's service process, which waits for its files to be whole, and makes it forget its settings.

    A caller who has a run open shares that service, and ends it in their own time.
    """
    import wandb
    from wandb.sdk import wandb_setup

    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # Its reports hold paths, and go to a third party.
    if wandb_setup.singleton().most_recent_active_run is not None:
        yield
        return
    exit_hooks = sys.exit, sys.excepthook
    try:
        yield
    finally:
        try:
            wandb.teardown()
        except SystemExit as stop:  # W&B exits with the status of a service that died.
            raise ConnectionError(f"its service ended with status {stop.code}") from None
        finally:
            sys.exit, sys.excepthook = exit_hooks  # Each service wraps them once more.


def is_logged_in() -> bool:
    """`wandb.login` would answer too, but rewrites the user's settings."""
    from wandb.sdk.lib import wbauth

    options: dict[str, Any] = {"source": "sepconv-lab", "prompt": False, "update_session": False}
    return wbauth.authenticate_session(host=settings().base_url, **options) is not None


def obstacle_to_going_online() -> str | None:
    try:
        if not is_logged_in():
            return "you are not logged in"
        url = settings().base_url
    except Exception as error:  # A malformed key, URL or settings file.
        return f"its settings are wrong ({first_line(error)})"
    try:
        _api().default_entity  # noqa: B018  # Its own client asks, with its own proxy and TLS settings.
    except Exception as error:
        return f"{url} does not answer, or refuses the login ({first_line(error)[:200]})"
    return None


def choose_mode(request: Request) -> str:
    mode = request.known_mode
    if mode == "auto" and settings().mode in ("offline", "dryrun", "disabled"):  # As `wandb offline` leaves it.
        mode = "disabled" if settings().mode == "disabled" else "offline"
    if mode in ("offline", "disabled"):
        return mode
    if obstacle := obstacle_to_going_online():
        logger.log(logging.WARNING if mode == "online" else logging.INFO, "W&B is offline, because %s", obstacle)
        return "offline"
    return "online"


def has_run(request: Request, run_id: str) -> bool | None:
    """Asks the server. Returns None if it gives no clear answer. A deleted run's id is refused for good."""
    try:
        _api().run(f"{entity_of(request)}/{project_of(request)}/{run_id}")
    except Exception as error:  # The client raises its transport's errors as they come.
        logger.debug("W&B's answer about run %s", run_id, exc_info=True)
        return False if "could not find" in str(error).lower() else None
    return True


def find_or_make_id(request: Request, key: str, value: str) -> str:
    """Returns the id of the server's run that has this in its config, or else one that no run has had."""
    try:
        for run in _api().runs(f"{entity_of(request)}/{project_of(request)}", {f"config.{key}": value}):
            return run.id
    except Exception:  # There is no such project yet, for one.
        logger.debug("W&B's answer about %s=%s", key, value, exc_info=True)
    return uuid.uuid4().hex[:12]
