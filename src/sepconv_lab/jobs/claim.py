"""The first process's part of a job: it locks the run, decides what is left to do, and keeps the run's records."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import Any

from sepconv_lab import runs
from sepconv_lab.config.plan import Plan
from sepconv_lab.config.saved_runs import as_saved, explain_new_run
from sepconv_lab.jobs.publish import Publisher
from sepconv_lab.jobs.revisions import record_probe
from sepconv_lab.runs.checked import VALIDATION, is_checked
from sepconv_lab.runs.lock import Launch, lock_run
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.provenance import environment, package_digest
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.runs.upkeep import record_damage, set_damaged_files_aside
from sepconv_lab.utils import storage
from sepconv_lab.utils.processes import ProcessGroup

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
    def idle(cls, plan: Plan) -> "Claim":
        """That of the other processes, whose heartbeat and tracker go nowhere."""
        folder = plan.folder
        return cls(Work(folder), Heartbeat(folder, None, is_training=False))


@contextlib.contextmanager
def claim_run(plan: Plan, launch: Launch, processes: ProcessGroup) -> Iterator[Claim]:
    config = plan.config
    fresh = config.fresh or plan.has_outdated_weights
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(lock_run(config.run_root, plan.id, plan.name, launch, fresh, plan.named_folder))
        plan = replace(plan, named_folder=folder.path)
        set_damaged_files_aside(folder)
        if not runs.read(folder.record):
            _start_records(plan, launch)
        stack.enter_context(log_to_file(folder.log))
        record_damage(folder)  # Of an attempt that was killed.
        with contextlib.ExitStack() as probing:
            if plan.needs_weights:  # A failure here is the training's, for `status`.
                probing.enter_context(Heartbeat(folder, plan.steps, is_training=True).beating())
            record_probe(plan)
        _record_accepted_change(plan)
        _forget_outdated_scores(plan, processes)

        publisher = Publisher(plan, launch.group, launch.is_sweep)
        work = _decide(plan, publisher)
        _announce(plan, work)

        folder.status.unlink(missing_ok=True)  # An earlier attempt's.
        heartbeat = Heartbeat(folder, plan.identity.get("steps"), work.trains)
        if work.trains or work.borrows or work.scores:
            stack.enter_context(heartbeat.beating())
            _record_attempt(plan, processes)
        if not work.publishes:
            yield Claim(work, heartbeat)
            return
        trained_in = plan.trained_plan.folder if work.borrows else folder
        tracker = stack.enter_context(publisher.open(None if work.trains else trained_in))
        yield Claim(work, heartbeat, tracker, publisher)


def _decide(plan: Plan, publisher: Publisher) -> Work:
    lacks_weights = plan.spec is not None and not plan.folder.model.exists()
    borrows = lacks_weights and plan.weights_from is not None
    trains = lacks_weights and not borrows
    can_validate = not trains and plan.validation_set is not None
    has_new_validation = can_validate and (borrows or _has_other_validation(plan))
    validates = has_new_validation or (can_validate and _was_validated_by_other_code(plan))
    scores = plan.config.save_predictions == "middlebury" or any(map(plan.store.missing, plan.benchmarks))
    publishes = lacks_weights or has_new_validation or scores or publisher.is_behind()
    return Work(plan.folder, trains, borrows, validates, scores, publishes)


def _has_other_validation(plan: Plan) -> bool:
    """Validation changes no weights, so a finished run is reused and validated again."""
    curves = runs.read(plan.folder.curves)
    if "validation" not in curves:  # Its last point stands for it, unless whole frames are asked for.
        return bool(plan.config.validation_frames)
    return curves["validation"].get("set") != plan.validation_set


def _was_validated_by_other_code(plan: Plan) -> bool:
    record = runs.read(plan.folder.record)
    return VALIDATION in record.get("checked", {}) and not is_checked(record, VALIDATION)


def _forget_outdated_scores(plan: Plan, processes: ProcessGroup) -> None:
    record = runs.read(plan.folder.record)
    unchecked = [benchmark for benchmark in plan.benchmarks if plan.store.unchecked(benchmark, record)]
    if unchecked and (plan.scored or plan.folder.model.exists()):
        from sepconv_lab.evaluate import forget_outdated_scores  # Late, since it brings torchmetrics.

        forget_outdated_scores(plan, unchecked, processes.device)


def _announce(plan: Plan, work: Work) -> None:
    if work.borrows:
        logger.info("This run differs only in scoring from %s, and takes its weights.", plan.trained_plan.folder.path)
    elif plan.spec and not work.trains:
        logger.info("Already trained. To train again, add fresh=true.")
    if not work.trains or work.folder.saved_step:
        return
    if plan.why_revised:
        logger.warning("This is a new run, since %s.", plan.why_revised)
    explain_new_run(plan.config, plan.identity)


def _start_records(plan: Plan, launch: Launch) -> None:
    storage.write_bytes(plan.folder.path / "config.yaml", as_saved(plan.config))
    techniques = plan.spec.techniques if plan.spec else {}
    record: dict[str, Any] = {
        "id": plan.id,
        "label": plan.scored.label if plan.scored else plan.name,
        "identity": plan.identity,
        "source": str(plan.scored.source) if plan.scored and plan.scored.source else None,
        "launch": launch.id,
        "labels": {flag: technique.target.label or flag for flag, technique in techniques.items()},
        "attempts": [],
        "wandb": {},
    }
    runs.write(plan.folder.record, record)


def _record_accepted_change(plan: Plan) -> None:
    record = runs.read(plan.folder.record)
    if plan.also and plan.also not in record.get("also", []):
        logger.warning("This run's data or code has changed since it started. It goes on with the new.")
        record.setdefault("also", []).append(plan.also)
        runs.write(plan.folder.record, record)


def _record_attempt(plan: Plan, processes: ProcessGroup) -> None:
    attempt = {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "data_root": str(plan.config.data_root.resolve()),
        "code": package_digest(),
        **environment(processes.device, processes.size),
    }
    record = runs.read(plan.folder.record)
    record["attempts"].append(attempt)
    runs.write(plan.folder.record, record)
