"""Finds runs, and marks those that must not be pooled though their identities allow it."""

import copy
import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sepconv_lab.report.records import ARCHIVE_SUFFIX, Run, grouped, read_archive, read_run
from sepconv_lab.runs.migrations import training_kinds
from sepconv_lab.runs.sweep_folder import SWEEP_FILE, read_outcomes
from sepconv_lab.utils.errors import InputError

logger = logging.getLogger(__name__)


def find_runs(roots: Iterable[Path]) -> list[Run]:
    """Returns every run in these folders and archives. Copies that agree are one run, with the scores of all."""
    by_id: dict[str, list[Run]] = defaultdict(list)
    for root in roots:
        for run in _runs_in(root):
            _add(by_id[run.record["id"]], run)
    found = [run for copies in by_id.values() for run in copies]
    return _with_repeats_marked(_with_revisions_marked(found))


def finished_runs(roots: Sequence[Path]) -> list[Run]:
    """Returns those with scores or curves, and refuses if there are none."""
    runs = [run for run in find_runs(roots) if run.results or run.curves]
    if not runs:
        raise InputError(f"no finished runs in {', '.join(map(str, roots))}")
    return runs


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
    """Yields the runs from beside the sweep's folder, wherever that is now, or else from where the jobs left them."""
    for outcome in read_outcomes(folder).values():
        if "run" in outcome:
            beside = folder.absolute().parents[1] / Path(outcome["run"]).name
            yield from _runs_under(beside if beside.is_dir() else Path(outcome["run"]))


def _runs_under(root: Path) -> Iterator[Run]:
    """Yields all but those in hidden folders, where replaced runs go."""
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
            fuller, other = (run, known) if run.score_count > known.score_count else (known, run)
            copies[index] = _with_scores_of(fuller, other)
            return
    copies.append(run)


def _with_scores_of(run: Run, other: Run) -> Run:
    """Returns the run with the ensembles, benchmarks and metrics that only its other copy has."""
    results = copy.deepcopy(other.results | run.results)
    for ensemble in run.results:
        own = results[ensemble]
        for name, entry in other.entries(ensemble):
            held = {known["fingerprint"]: known for _, known in replace(run, results=results).entries(ensemble)}
            if entry["fingerprint"] in held:
                _fill_in(held[entry["fingerprint"]], entry)
            elif name in own["benchmarks"]:
                own.setdefault("superseded", {}).setdefault(name, []).append(entry)
            else:
                own["benchmarks"][name] = entry
    return replace(run, results=results, curves=run.curves or other.curves)


def _fill_in(entry: dict[str, Any], other: dict[str, Any]) -> None:
    for key, value in other.items():
        if isinstance(value, dict) and isinstance(entry.get(key), dict):
            _fill_in(entry[key], value)
        else:
            entry.setdefault(key, value)
    if "psnr" in entry:
        entry.pop("error", None)


def _have_the_same_scores(first: Run, second: Run) -> bool:
    if first.validation and second.validation and first.validation != second.validation:
        return False
    for ensemble in first.results:
        others = {entry["fingerprint"]: entry.get("psnr") for _, entry in second.entries(ensemble)}
        for _, entry in first.entries(ensemble):
            pair = {entry.get("psnr"), others.get(entry["fingerprint"])} - {None}
            if len(pair) > 1:
                return False
    return True


def _are_trained_alike(first: Run, second: Run) -> bool:
    """Says whether their records show the same code and BatchNorm statistics."""
    passes = {first.record.get("batch_norm_passes"), second.record.get("batch_norm_passes")} - {None}
    if len(passes) < 1 and first.record["identity"].get("revision") != second.record["identity"].get("revision"):
        return False  # Releases before 0.2 numbered the runs of edited code so.
    return len(passes) < 2 and training_kinds(first.record) == training_kinds(second.record)


def _with_revisions_marked(runs: list[Run]) -> list[Run]:
    """Numbers the ways in which the seeds of one setting were trained, from the oldest, if there are several."""
    marked = {id(run): run for run in runs}
    for seeds in grouped(runs, ()):
        kinds: list[list[Run]] = []
        for run in sorted(seeds, key=lambda run: run.started):
            for kind in kinds:
                if _are_trained_alike(kind[0], run):
                    kind.append(run)
                    break
            else:
                kinds.append([run])
        if len(kinds) == 1:
            continue
        for number, kind in enumerate(kinds, 1):
            for run in kind:
                marked[id(run)] = replace(run, marks={"revision": number})
    return list(marked.values())


def _with_repeats_marked(runs: list[Run]) -> list[Run]:
    """Gives another result for the same seed a row of its own, since a row holds each seed once."""
    marked = {id(run): run for run in runs}
    for seeds in grouped(runs, ()):
        counts: dict[int, int] = defaultdict(int)
        for run in seeds:
            counts[run.seed] += 1
            if counts[run.seed] > 1:
                marked[id(run)] = replace(run, marks=run.marks | {"repeat": counts[run.seed]})
    return list(marked.values())
