"""Puts stored runs into W&B. Each has a fixed id there, so that a second upload adds only what is missing."""

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from sepconv_lab.data.benchmarks.catalogue import NAMES
from sepconv_lab.jobs.summary import log_summary, without_private
from sepconv_lab.report.build import make_sections
from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.records import PLAIN, EnsembleKey, Run
from sepconv_lab.runs.folder import final_validation
from sepconv_lab.runs.labels import table_kinds
from sepconv_lab.runs.tracking import account, content, logged_keys
from sepconv_lab.runs.tracking.dashboard import save_dashboard
from sepconv_lab.runs.tracking.tracker import set_offline_logs_aside, tracked, unsent_logs
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress


def upload(runs: Sequence[Run], request: account.Request) -> None:
    with account.using_wandb():
        request = replace(request, mode=account.choose_mode(request))
    if request.mode == "disabled":
        raise InputError("W&B is disabled, by WANDB_MODE or its own settings")
    folder = account.upload_folder()
    (folder / "wandb").mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "wandb/.upload.lock"):  # A second upload replaces the first one's logs, once they are whole.
        _upload(list(map(without_private, runs)), request, folder)


def _upload(runs: list[Run], request: account.Request, folder: Path) -> None:
    # A run's own offline log has its pictures too. One from before `logged_keys` may hold private ones.
    logged_as_it_went = [run.folder.path for run in runs if (run.folder.path / logged_keys.FILE).exists()]
    logs = unsent_logs(logged_as_it_went)
    if logs and request.mode == "online":
        _sync(logs, request)
    for run in progress(runs, desc="Uploading", unit="run"):
        for ensemble in run.results or [PLAIN]:
            run_id = _id_of(run, ensemble, request)
            if not any(log.name.endswith(run_id) for log in logs):
                _log_run(run, ensemble, run_id, request, folder)
    if not log_summary(runs, make_sections(runs, pictures=0), request, folder, group=None).is_whole:
        raise InputError("W&B did not take the tables: run the command again")

    if request.mode == "offline":
        print(f"W&B's files are in {folder / 'wandb'}. To send them, run `wandb login` and then this command again.")
        return
    keys = logged_keys.under(folder, request.destination)
    for path in logged_as_it_went:
        was_sent_now = any(log.is_relative_to(path) for log in logs)
        keys |= logged_keys.under(path, None if was_sent_now else request.destination)
    print(f"Dashboard: {save_dashboard(request, keys, table_kinds())}")


def _sync(logs: list[Path], request: account.Request) -> None:
    with account.using_wandb():  # A log names a destination too, which may be someone else's.
        destination = ["--project", account.project_of(request), "--entity", account.entity_of(request)]
    command = [sys.executable, "-m", "wandb", "sync", *destination]
    # One at a time keeps a run's attempts in order.
    for log in progress(logs, desc="Sending offline logs", unit="log"):
        done = subprocess.run(
            [*command, str(log)], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
        # `wandb sync` exits with 0 whatever happened, so the server is asked.
        with account.using_wandb():
            is_there = any(log.glob("*.wandb.synced")) and account.has_run(request, _id_of_log(log))
        if not is_there:
            for mark in log.glob("*.wandb.synced"):
                mark.unlink()
            errors = [line for line in done.stderr.splitlines() if "ERROR" in line]
            raise InputError(f"W&B did not take {log}: {errors[0] if errors else 'the server does not have the run'}")


def _id_of_log(log: Path) -> str:
    return next(log.glob("run-*.wandb")).stem.removeprefix("run-")


def _id_of(run: Run, ensemble: EnsembleKey, request: account.Request) -> str:
    """The one that it was logged under, if it was."""
    prefix = f"{ensemble[0]}-{ensemble[1]}"
    states = {key: state for key, state in run.record.get("wandb", {}).items() if key.split()[0] == prefix}
    state: dict[str, Any] = states.get(f"{prefix} {request.destination}") or next(iter(states.values()), {})
    return state.get("id") or content.run_id(run.record, ensemble)


def _log_run(run: Run, ensemble: EnsembleKey, run_id: str, request: account.Request, folder: Path) -> None:
    results = run.results.get(ensemble, {})
    rows = list(run.curves.get("points", []))
    for name, scores in results.get("benchmarks", {}).items():
        prefix = content.score_prefix(name, scores.get("complete", True))
        rows.append(content.score_row(prefix, scores, run.identity.get("steps", 0)))
    summary = content.summary(results, final_validation(run.curves))
    options = content.description(run.record | {"identity": run.identity}, ensemble)
    options["config"] = _config(run, ensemble) | options["config"]

    set_offline_logs_aside(folder, run_id)  # An earlier upload's.
    aliases = dict(zip(NAMES, NAMES, strict=True))
    with tracked(request, folder, aliases=aliases, is_quiet=True, id=run_id, **options) as tracker:
        tracker.follow(rows)
        tracker.send(lambda logged: logged.summary.update(summary))
        tracker.mark(plateaued=run.is_plateaued, came_apart=run.came_apart)
    if not tracker.is_whole or tracker.mode != request.mode:
        raise InputError(f"W&B did not take {options['name']}: try again, or if you deleted it there, use --project")


def _config(run: Run, ensemble: EnsembleKey) -> dict[str, Any]:
    """A record has what decides the weights, and not the whole config."""
    flags = {technique.name: technique.members > 1 and ensemble[0] > 1 for technique in PAPERS}
    flags |= dict.fromkeys(run.techniques, True)
    return run.identity | {"techniques": flags, "ensemble": {"size": ensemble[0], "reduction": ensemble[1]}}
