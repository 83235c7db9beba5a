"""Finds runs, and marks those that must not be pooled though their identities allow it."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from sepconv_lab.report.records import ARCHIVE_SUFFIX, Run, grouped, read_archive, read_run
from sepconv_lab.runs.migrations import training_kinds
from sepconv_lab.runs.sweep_folder import SWEEP_FILE, read_outcomes
from sepconv_lab.utils.errors import InputError

logger = logging.getLogger(__name__)


def find_runs(roots: Iterable[Path]) -> list[Run]:
    """Every run in these folders and archives. Of copies that agree, the first with the most scores."""
    by_id: dict[str, list[Run]] = defaultdict(list)
    for root in roots:
        for run in _runs_in(root):
            _add(by_id[run.record["id"]], run)
    found = [run for copies in by_id.values() for run in copies]
    return _with_repeats_marked(_with_revisions_marked(found))


def _runs_in(root: Path) -> Iterable[Run]:
    archive = root.with_name(root.name + ARCHIVE_SUFFIX) if not root.exists() else root
    if (root / SWEEP_FILE).is_file() and read_outcomes(root):
        return _runs_of_sweep(root)
    if root.is_dir():
        return _runs_under(root)
    if not archive.is_file():
        raise InputError(f"no such folder or archive: {root}")
    return read_archive(archive)


def _runs_of_sweep(folder: Path) -> Iterator[Run]:
    """Beside its own folder, wherever those are now, or else where the jobs left them."""
    for outcome in read_outcomes(folder).values():
        if "run" in outcome:
            beside = folder.absolute().parents[1] / Path(outcome["run"]).name
            yield from _runs_under(beside if beside.is_dir() else Path(outcome["run"]))


def _runs_under(root: Path) -> Iterator[Run]:
    """Hidden folders, where replaced runs go, are passed over."""
    for name, subfolders, files in os.walk(root):
        if "run.json" in files:
            subfolders.clear()
        subfolders[:] = sorted(folder for folder in subfolders if not folder.startswith("."))
        for file in sorted(files):
            try:
                if file == "run.json":
                    yield read_run(Path(name))
                elif file.endswith(ARCHIVE_SUFFIX):
                    yield from read_archive(Path(name, file))
            except InputError as error:
                logger.warning("Left out: %s", error)


def _add(copies: list[Run], run: Run) -> None:
    for index, known in enumerate(copies):
        if _are_trained_alike(known, run) and _have_the_same_scores(known, run):
            if run.score_count > known.score_count:
                copies[index] = run
            return
    copies.append(run)


def _have_the_same_scores(first: Run, second: Run) -> bool:
    for ensemble in first.results:
        others = {entry["fingerprint"]: entry.get("psnr") for _, entry in second.entries(ensemble)}
        for _, entry in first.entries(ensemble):
            pair = {entry.get("psnr"), others.get(entry["fingerprint"])} - {None}
            if len(pair) > 1:
                return False
    return True


def _are_trained_alike(first: Run, second: Run) -> bool:
    """As far as their records show."""
    passes = {first.record.get("batch_norm_passes"), second.record.get("batch_norm_passes")} - {None}
    if len(passes) < 1 and first.record["identity"].get("revision") != second.record["identity"].get("revision"):
        return False  # Releases before 0.2 numbered the runs of edited code so.
    return len(passes) < 2 and training_kinds(first.record) == training_kinds(second.record)


def _with_revisions_marked(runs: list[Run]) -> list[Run]:
    """Where the seeds of one setting were trained in several ways, those are numbered from the oldest."""
    revision_of: dict[int, int] = {}
    for seeds in grouped(runs, ()):
        kinds: list[list[Run]] = []
        for run in sorted(seeds, key=lambda run: run.started):
            kind = next((kind for kind in kinds if _are_trained_alike(kind[0], run)), None)
            if kind is None:
                kinds.append([run])
            else:
                kind.append(run)
        if len(kinds) > 1:
            revision_of |= {id(run): number for number, kind in enumerate(kinds, 1) for run in kind}
    return [replace(run, marks={"revision": revision_of[id(run)]}) if id(run) in revision_of else run for run in runs]


def _with_repeats_marked(runs: list[Run]) -> list[Run]:
    """A row holds each seed once, so another result for the same seed goes in a row of its own."""
    repeat_of = {}
    for seeds in grouped(runs, ()):
        counts: dict[int, int] = defaultdict(int)
        for run in seeds:
            counts[run.seed] += 1
            repeat_of[id(run)] = counts[run.seed]
    return [
        replace(run, marks=run.marks | {"repeat": repeat_of[id(run)]}) if repeat_of[id(run)] > 1 else run
        for run in runs
    ]
