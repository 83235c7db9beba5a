"""Runs as one file that can be given to anyone. docs/formats.md describes it."""

import dataclasses
import json
import lzma
from collections.abc import Iterable
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

from sepconv_lab import runs
from sepconv_lab.report.records import Run
from sepconv_lab.runs.tracking.privacy import without_paths


def as_archive(found: Iterable[Run]) -> bytes:
    lines = []
    for run in sorted(map(_without_local_paths, found), key=lambda run: run.folder.path.name):
        line = {
            "format": runs.FORMAT,
            "name": run.folder.path.name,
            "run": run.record,
            "results": list(run.results.values()),
            "curves": run.curves,
        }
        lines.append(json.dumps(line) + "\n")
    return lzma.compress("".join(lines).encode())


def _without_local_paths(run: Run) -> Run:
    record = run.record | {"identity": without_paths(run.record["identity"])}
    record["attempts"] = [attempt | {"data_root": "data"} for attempt in record.get("attempts", ())]
    if record.get("source"):
        record["source"] = _last_part(record["source"])
    if "damaged_samples" in record:  # Their causes name files.
        record["damaged_samples"] = {"count": record["damaged_samples"]["count"]}
    # W&B's ids stay, so that an upload makes no copy of a run that is there. The names of its projects go.
    record["wandb"] = {key.split()[0]: {"id": state["id"]} for key, state in record.get("wandb", {}).items()}
    results = {ensemble: _with_folders_cut(stored) for ensemble, stored in run.results.items()}
    return dataclasses.replace(run, record=record, results=results)


def _with_folders_cut(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_with_folders_cut, value))
    if not isinstance(value, dict):
        return value
    if "fingerprint" in value:  # A benchmark's entry.
        return value | {"folder": _last_part(value["folder"])} if "folder" in value else value
    return {key: _with_folders_cut(inner) for key, inner in value.items()}


def _last_part(path: str) -> str:
    return PureWindowsPath(PurePosixPath(path).name).name
