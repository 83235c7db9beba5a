"""The store of runs: which folder under `run_root` holds an experiment's run.

A run is named by the hash of its identity, which covers its settings, its data and its source. So an edit gives
another run by construction, and only `accept_changes` leads back to the one before.
"""

import itertools
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sepconv_lab import runs
from sepconv_lab.config.command import Command
from sepconv_lab.config.saved_runs import continuing_command
from sepconv_lab.config.schema import Config
from sepconv_lab.evaluation.store import ScoreStore
from sepconv_lab.experiment.building import make_experiment
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.experiment.devices import own_device, passes_per_batch
from sepconv_lab.experiment.identity import changes
from sepconv_lab.experiment.ignored_keys import refuse_ignored_keys
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import RunFolder, find_folder, records
from sepconv_lab.utils import storage, user_code
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.processes import ProcessGroup
from sepconv_lab.utils.source import package_edits

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """An experiment, and the folder that holds it or will."""

    experiment: Experiment  # With the identity that the folder has.
    folder: RunFolder
    weights_from: "Run | None" = None
    is_chosen: bool = False  # Whether this very folder is meant, and not whichever has the run's hash.
    accepted: str | None = None  # The hash that it would have had, if changed data or code has been accepted.
    same_as: str | None = None  # Today's hash of a run that an earlier release named otherwise.

    @property
    def trained(self) -> "Run":
        """The run whose training gives this one its weights."""
        return self.weights_from or self

    @property
    def store(self) -> ScoreStore:
        return self.experiment.store_in(self.folder, self.accepted)

    @property
    def results(self) -> Path:
        return self.store.path(self.experiment.ensemble)

    @property
    def needs_weights(self) -> bool:
        if self.experiment.spec is None:
            return False
        return self.experiment.config.fresh or not self.folder.model.exists() or self.has_outdated_weights

    @property
    def has_outdated_weights(self) -> bool:
        """Whether it took them from another training than `weights_from`'s, so that the two rows are no pair."""
        borrowed = _record_of(self.folder).get("weights_from")
        if not self.weights_from or borrowed is None:
            return False
        if self.weights_from.folder.model.exists():
            return borrowed["model"] != storage.file_digest(self.weights_from.folder.model)
        return borrowed["run"] != self.weights_from.experiment.id


def find_run(experiment: Experiment, processes: ProcessGroup | None = None) -> Run:
    """Returns the run that an experiment is. The first process decides, since it may write before another has read."""
    weights_from = None
    if experiment.weights_from:
        weights_from = find_run(experiment.weights_from, processes)
    choice = None
    if processes is None or processes.is_rank_zero:
        run = _find(experiment)
        choice = run.experiment.identity, run.experiment.precision, run.folder, run.is_chosen, run.accepted, run.same_as
    identity, precision, folder, *how = processes.broadcast(choice) if processes else choice  # type: ignore[misc]
    return Run(replace(experiment, identity=identity, precision=precision), folder, weights_from, *how)


def _find(experiment: Experiment) -> Run:
    config = experiment.config
    named = _named_run(experiment)
    if named:
        return named
    own = _revision_for_this_batch(experiment)
    if config.fresh:
        return own
    record = _record_of(own.folder)
    if record:
        return _as_recorded(own.experiment, own.folder, record, is_chosen=False)
    earlier = _under_an_earlier_name(experiment) or _begun_in_float32(experiment) or _with_accepted_changes(experiment)
    return earlier or own


def _by_hash(experiment: Experiment) -> Run:
    return Run(experiment, find_folder(experiment.config.run_root, experiment.id, experiment.name))


def _as_recorded(experiment: Experiment, folder: RunFolder, record: dict[str, Any], is_chosen: bool = True) -> Run:
    if experiment.id == record.get("id", experiment.id):
        return Run(experiment, folder, is_chosen=is_chosen)
    run = Run(replace(experiment, identity=record["identity"]), folder, is_chosen=True)
    if experiment.id in record.get("same_as", ()) or not _changes(record, experiment):
        return replace(run, same_as=experiment.id)
    return replace(run, accepted=experiment.id)


def _changes(record: dict[str, Any], experiment: Experiment) -> dict[str, str]:
    """Returns what differs from a stored run, by whichever digests of users' files that run has."""
    if experiment.id in record.get("same_as", ()):
        return {}
    candidates = experiment.identity, migrations.with_earlier_digests(experiment.identity, user_code.earlier_digests)
    return min((changes(record.get("identity", {}), identity) for identity in candidates), key=len)


def _named_run(experiment: Experiment) -> Run | None:
    """Returns the run that `from_run=` names, if this job is that run."""
    config = experiment.config
    if config.from_run is None or config.from_run.absolute().parent.resolve() != config.run_root.resolve():
        return None
    folder = RunFolder(config.from_run)
    record = runs.read(folder.record)
    differences = set(_changes(record, experiment).values())
    if differences and config.fresh:
        return None
    # A stopped run takes repaired data by itself. A finished one stands for other data only on the user's word.
    may_differ = "code" in config.accept_changes or not folder.model.exists()
    is_accepted = experiment.id in record.get("also", ()) or (may_differ and differences <= set(config.accept_changes))
    if differences and not is_accepted:
        return None
    if not config.fresh and not _splits_batches_alike(record, config):
        raise InputError(f"{folder.path} {_OTHER_SPLIT}: add fresh=true to train it again")
    return _as_recorded(experiment, folder, record)


_OTHER_SPLIT = "split its batches otherwise among devices and accumulated steps, on which its BatchNorm depends"


def _revision_for_this_batch(experiment: Experiment) -> Run:
    """BatchNorm's statistics are those of one pass, so devices and accumulation change more than rounding."""
    run = _by_hash(experiment)
    revisions = itertools.count(2)
    while not _splits_batches_alike(_record_of(run.folder), experiment.config):
        run = _by_hash(replace(experiment, identity=experiment.identity | {"revision": next(revisions)}))
    return run


def _splits_batches_alike(record: dict[str, Any], config: Config) -> bool:
    return record.get("batch_norm_passes") in (None, passes_per_batch(config.trainer))


def _under_an_earlier_name(experiment: Experiment) -> Run | None:
    identity = migrations.with_earlier_digests(experiment.identity, user_code.earlier_digests)
    if identity == json.loads(json.dumps(experiment.identity)):
        return None
    folder = _revision_for_this_batch(replace(experiment, identity=identity)).folder
    record = _record_of(folder)
    return _as_recorded(experiment, folder, record) if record else None


def _begun_in_float32(experiment: Experiment) -> Run | None:
    """Where the precision is left to us, a run that began in float32 on a CPU goes on in it on a GPU."""
    if experiment.config.precision is not None or experiment.precision == "float32":
        return None
    run = _find(replace(experiment, identity=experiment.identity | {"precision": "float32"}, precision="float32"))
    return run if run.folder.record.exists() else None


def _with_accepted_changes(experiment: Experiment) -> Run | None:
    """Returns the newest run of the same settings, if the user accepts all else in which it differs."""
    config = experiment.config
    if config.from_run or not config.accept_changes:
        return None
    for folder, record, changed in _of_the_same_settings(experiment):
        if set(changed.values()) <= set(config.accept_changes) and _splits_batches_alike(record, config):
            return _as_recorded(experiment, folder, record)
    return None


def _of_the_same_settings(experiment: Experiment) -> list[tuple[RunFolder, dict[str, Any], dict[str, str]]]:
    """Returns the runs that differ from an experiment only in data or code, from the newest."""
    found = []
    for folder, record in records(experiment.config.run_root):
        changed = _changes(record, experiment)
        if changed and "setting" not in changed.values() and (folder.saved_step or folder.model.exists()):
            found.append((folder, record, changed))
    return sorted(found, key=lambda run: [attempt["started"] for attempt in run[1]["attempts"]], reverse=True)


def _record_of(folder: RunFolder) -> dict[str, Any]:
    try:
        return runs.read(folder.record)
    except InputError:  # It is made again, or refused, once the run is locked.
        return {}


# What is checked and said before anything is trained.


def checked_run(config: Config, check: Callable[[Run], None] | None) -> Run:
    """Returns a config's run, with no process group and no claim on a GPU."""
    run = find_run(make_experiment(config))
    if check:
        check(run)
    return run


def check_runs(command: Command, found: Sequence[Run], is_remote: bool = False, searches: bool = False) -> None:
    """Refuses what is wrong with any of a command's jobs, before the first one trains."""
    refuse_ignored_keys(command, [run.experiment for run in found])
    only_continues = command.keys.keys() <= {"accept_changes", "code_path"}
    tried = set()
    for run in found:
        experiment = run.experiment
        if experiment.config.from_run and only_continues and not run.is_chosen:
            raise _cannot_continue(RunFolder(experiment.config.from_run), experiment)
        if searches and not experiment.validation_set:
            raise InputError("a search needs a validation score: train, with validation_crops and a validation_share")

        kind = repr(experiment.identity | {"seed": None})
        if not is_remote and kind not in tried and run.needs_weights and experiment.is_customised:
            from sepconv_lab.jobs.trial import try_training  # Late, since it brings Lightning.

            try_training(experiment, own_device(experiment.config.trainer))
            tried.add(kind)


def _cannot_continue(folder: RunFolder, experiment: Experiment) -> InputError:
    record = runs.read(folder.record)
    changed = _changes(record, experiment)
    remedy = "fresh=true for a new run with its settings"
    if "setting" not in changed.values():
        remedy = f"'accept_changes=[data,code]' to continue it all the same, or {remedy}"
    what = _described(changed, record, experiment)
    return InputError(f"{folder.path} cannot be continued, since its {what} changed: add {remedy}")


def explain_new_run(experiment: Experiment) -> None:
    """Says which run an edit has left behind, so that nobody loses a training to one that they had forgotten."""
    if "revision" in experiment.identity:
        logger.warning("This is a new run, since the one of these settings %s.", _OTHER_SPLIT)
    for folder, record, changed in _of_the_same_settings(experiment)[:1]:
        what = _described(changed, record, experiment)
        consent = "accept_changes=[code]" if "data" not in changed.values() else "accept_changes=[data,code]"
        if folder.model.exists():
            remedy = f"To reuse it instead, add '{consent}'"
            logger.warning("This is a new run. %s differs only in its %s. %s", folder.path, what, remedy)
            continue
        more = ["accept_changes=[data,code]"] if "code" in changed.values() else []
        command = continuing_command(experiment.config, folder.path, *more)
        text = "This is a new run. %s stopped at step %s, and differs only in its %s. To continue it instead: %s"
        logger.warning(text, folder.path, folder.saved_step, what, command)


def _described(changed: dict[str, str], record: dict[str, Any], experiment: Experiment) -> str:
    """Returns the parts that differ in words, with the files that do."""
    parts = [f"{key}'s code or files" if kind == "code" and key != "source" else key for key, kind in changed.items()]
    edits = record.get("edits", {})
    files = [f"sepconv_lab/{name}" for name in sorted({name for name, _ in edits.items() ^ package_edits().items()})]
    if "files" in record:
        files += map(str, user_code.edited_since(record["files"], experiment.users_files))
    return " and ".join(parts) + (f" ({', '.join(files)})" if files else "")


def say_how_to_continue(run: Run, stop: Exception) -> None:
    command = continuing_command(run.experiment.config, run.trained.folder.path)
    logger.warning("Stopped: %s. The same command continues from there, and so does: %s", stop, command)
