"""The first process's part of a job: it locks the run, decides what is left to do, and keeps the run's records."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import Any

from sepconv_lab import runs
from sepconv_lab.config.saved_runs import as_saved
from sepconv_lab.evaluation.table import score_table
from sepconv_lab.jobs.publish import Publisher
from sepconv_lab.jobs.store import Run, explain_new_run
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import came_apart, fall_from_best
from sepconv_lab.runs.lock import Launch, lock_run
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.provenance import environment
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.training.upkeep import record_damage, set_damaged_files_aside
from sepconv_lab.utils import storage, user_code
from sepconv_lab.utils.processes import ProcessGroup
from sepconv_lab.utils.source import TRAINING_VERSION, package_edits, source_digest

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Work:
    """What is left to do, which all processes must agree on."""

    folder: runs.RunFolder
    trains: bool = False
    borrows: bool = False  # Another run's weights, in place of a training.
    validates: bool = False
    scores: bool = False
    publishes: bool = False


@dataclass(frozen=True)
class Claim:
    work: Work
    heartbeat: Heartbeat
    tracker: Tracker = field(default_factory=Tracker)
    publisher: Publisher | None = None

    @classmethod
    def idle(cls, run: Run) -> "Claim":
        """Returns that of the other processes, whose heartbeat and tracker go nowhere."""
        return cls(Work(run.folder), Heartbeat(run.folder, None, is_training=False))


@contextlib.contextmanager
def claim_run(run: Run, launch: Launch, processes: ProcessGroup) -> Iterator[Claim]:
    experiment = run.experiment
    config = experiment.config
    fresh = config.fresh or run.has_outdated_weights
    chosen = run.folder.path if run.is_chosen else None
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(lock_run(config.run_root, experiment.id, experiment.name, launch, fresh, chosen))
        run = replace(run, folder=folder)
        set_damaged_files_aside(folder)
        if not runs.read(folder.record):
            _start_records(run, launch)
        stack.enter_context(log_to_file(folder.log))
        record_damage(folder)  # Of an attempt that was killed.
        _record_other_names(run)

        publisher = Publisher(experiment, run.store, launch.group, launch.is_sweep)
        work = _decide(run, publisher)
        _announce(run, work)

        folder.status.unlink(missing_ok=True)  # An earlier attempt's.
        heartbeat = Heartbeat(folder, experiment.identity.get("steps"), work.trains)
        if work.trains or work.borrows or work.scores:
            stack.enter_context(heartbeat.beating())
            _record_attempt(run, work, processes)
        if not work.publishes:
            yield Claim(work, heartbeat)
            return
        trained_in = run.trained.folder if work.borrows else folder
        tracker = stack.enter_context(publisher.open(None if work.trains else trained_in))
        yield Claim(work, heartbeat, tracker, publisher)


def _decide(run: Run, publisher: Publisher) -> Work:
    experiment = run.experiment
    lacks_weights = experiment.spec is not None and not run.folder.model.exists()
    borrows = lacks_weights and run.weights_from is not None
    trains = lacks_weights and not borrows
    validates = not trains and experiment.validation_set is not None and (borrows or _has_other_validation(run))
    scores = experiment.config.save_predictions == "middlebury" or any(map(run.store.missing, experiment.benchmarks))
    publishes = lacks_weights or validates or scores or publisher.is_behind()
    return Work(run.folder, trains, borrows, validates, scores, publishes)


def _has_other_validation(run: Run) -> bool:
    """Validation changes no weights, so a finished run is reused and validated again."""
    curves = runs.read(run.folder.curves)
    if "validation" not in curves:  # Its last point stands for it, unless whole frames are asked for.
        return bool(run.experiment.config.validation_frames)
    return curves["validation"].get("set") != run.experiment.validation_set


def _announce(run: Run, work: Work) -> None:
    if work.borrows:
        logger.info("This run differs only in scoring from %s, and takes its weights.", run.trained.folder.path)
    elif run.experiment.spec and not work.trains:
        logger.info("Already trained. To train again, add fresh=true.")
    if run.accepted:
        logger.warning("This run's data or code has changed since it started. It goes on with the new.")
    if work.trains and not work.folder.saved_step:
        explain_new_run(run.experiment)


def _start_records(run: Run, launch: Launch) -> None:
    experiment = run.experiment
    storage.write_bytes(run.folder.path / "config.yaml", as_saved(experiment.config))
    user_code.copy_files(experiment.users_files, run.folder.code)
    scored = experiment.scored
    techniques = experiment.spec.techniques if experiment.spec else {}
    record: dict[str, Any] = {
        "id": experiment.id,
        "label": scored.label if scored else experiment.name,
        "identity": experiment.identity,
        "source": str(scored.source) if scored and scored.source else None,
        "launch": launch.id,
        "labels": {flag: technique.target.label or flag for flag, technique in techniques.items()},
        "edits": package_edits(),
        "files": user_code.file_digests(experiment.users_files),
        "training_versions": [],
        "attempts": [],
        "wandb": {},
    }
    runs.write(run.folder.record, record)


def _record_other_names(run: Run) -> None:
    """Notes the further hashes that lead to this run from now on."""
    record = runs.read(run.folder.record)
    for key, name in (("also", run.accepted), ("same_as", run.same_as)):
        if name and name not in record.get(key, []):
            record.setdefault(key, []).append(name)
            if key == "same_as":  # Its code is the same, so it can now be known as today's runs know theirs.
                record["files"] = user_code.file_digests(run.experiment.users_files)
                user_code.copy_files(run.experiment.users_files, run.folder.code)
            runs.write(run.folder.record, record)


def _record_attempt(run: Run, work: Work, processes: ProcessGroup) -> None:
    attempt = {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "data_root": str(run.experiment.config.data_root.resolve()),
        "source": source_digest(),
        **environment(processes.device, processes.size),
    }
    record = runs.read(run.folder.record)
    record["attempts"].append(attempt)
    if work.trains:
        so_far = migrations.training_versions(record) if run.folder.saved_step else []
        record["training_versions"] = sorted({*so_far, TRAINING_VERSION})
    runs.write(run.folder.record, record)


def show_results(run: Run) -> None:
    """Prints the scores and where the files are, after whatever casts doubt on them."""
    experiment = run.experiment
    curves = runs.read(run.folder.curves)
    if came_apart(curves):
        fall, best_step = fall_from_best(curves["points"])
        logger.warning("This training came apart: it ended %.1f dB below its validation at step %d.", fall, best_step)
    for benchmark in experiment.benchmarks:
        run.store.bring_to_front(benchmark)
        if run.store.lookup(benchmark, experiment.ensemble).get("trained_on"):
            logger.warning("This model was trained on frames of %s, so its score there is no test.", benchmark.name)
        count = len(benchmark.samples)
        missing = benchmark.published_count - count
        if missing:
            cause = f"{missing} are missing" if missing > 0 else "there are too many"
            text = "%s has %d samples, not %d: %s, so these are not its published scores"
            logger.warning(text, benchmark.name, count, benchmark.published_count, cause)

    lines = [""]
    if experiment.benchmarks:
        label = experiment.scored.label if experiment.scored else "model"
        lines += [score_table(run.store, experiment.benchmarks, label), "", f"Scores: {run.results}"]
    if experiment.spec:
        lines.append(f"Model:  {run.folder.model}")
    lines.append(f"Log:    {run.folder.log}")
    text = "\n".join(lines)
    logger.info("%s", text, extra={"file_only": True})
    print(text, flush=True)
