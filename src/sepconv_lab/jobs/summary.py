"""A sweep's report, and the W&B run that holds the same tables and pictures."""

import dataclasses
import functools
import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from PIL import Image

from sepconv_lab.config.schema import Config
from sepconv_lab.report import formats
from sepconv_lab.report.build import Section, make_sections, page, write_report
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import Run
from sepconv_lab.report.sheets import sheets
from sepconv_lab.runs.tracking import content, privacy
from sepconv_lab.runs.tracking.account import Request
from sepconv_lab.runs.tracking.tracker import Tracker, set_offline_logs_aside, tracked
from sepconv_lab.utils import storage


def summarise(config: Config, sweep_folder: Path, command: str, group: str, device: str | None) -> str:
    """Of the jobs that have ended. With no `device`, they ran on other machines. Returns W&B's mode."""
    with FileLock(sweep_folder / ".report.lock"):  # The last jobs of two seeds may end together.
        runs = find_runs([sweep_folder])
        if not any(run.results or run.curves for run in runs):
            return "disabled"
        make = functools.partial(
            make_sections,
            kinds=[config.table] if config.table else [],
            ranks=not config.table,
            device=device or "cpu",
            backend=config.backend if device else "auto",
        )
        sections = make(runs)
        write_report(sections, sweep_folder, command, overwrite=True)

        request = config.wandb.request
        if request.known_mode == "disabled":
            return "disabled"
        public_runs = runs if request.logs_private else list(map(without_private, runs))
        if public_runs != runs:
            sections = make(public_runs)
        return log_summary(public_runs, sections, request, sweep_folder, group).mode


def without_private(run: Run) -> Run:
    """A report finds no pictures of a benchmark that has no folder."""
    results = {}
    for ensemble, stored in run.results.items():
        results[ensemble] = stored
        if any("folder" in entry for _, entry in run.entries(ensemble)):
            benchmarks = dict(itertools.starmap(_under_its_alias, stored["benchmarks"].items()))
            results[ensemble] = stored | {"benchmarks": benchmarks, "superseded": {}}
    record = run.record | {"identity": privacy.without_paths(run.record["identity"])}
    return dataclasses.replace(run, record=record, results=results)


def _under_its_alias(name: str, entry: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if "folder" not in entry:
        return name, entry
    return privacy.alias(entry["fingerprint"]), {key: value for key, value in entry.items() if key != "folder"}


def log_summary(
    runs: Sequence[Run], sections: list[Section], request: Request, folder: Path, group: str | None
) -> Tracker:
    """The same rows have the same W&B run, whatever their seeds, so more seeds bring it up to date."""
    run_id = storage.digest(sorted({content.setting_digest(run.identity) for run in runs}))[:12]
    study = _study_name(runs, run_id)
    config = {"row": f"tables of {study}", "study": study, "runs": [run.record["id"] for run in runs]}
    options: dict[str, Any] = {"name": config["row"], "group": group, "job_type": "summary", "config": config}
    set_offline_logs_aside(folder, run_id)
    with tracked(request, folder, is_quiet=True, id=run_id, **options) as tracker:
        tracker.send(lambda run: tracker.add_row(run, _row(sections, study)))
    return tracker


def _study_name(runs: Sequence[Run], run_id: str) -> str:
    """Returns a name such as videos-w32k51-5f2c1a, from the data and sizes of its trainings."""
    settings = [run.name.partition("-")[2] for run in runs if run.trained]
    return f"{min(settings, default='methods')}-{run_id[:6]}"


def _row(sections: list[Section], study: str) -> dict[str, Any]:
    import wandb

    panels = {key: value for section in sections for key, value in _panels(section, study).items()}
    return panels | {"report": wandb.Html(page(sections), inject=False), "step": 0}


def _panels(section: Section, study: str) -> dict[str, Any]:
    import wandb

    most_rows = wandb.Table.MAX_ARTIFACT_ROWS  # It refuses more. report.csv has all.
    panels: dict[str, Any] = {}
    for sheet in sheets(section.table):
        headings, rows = formats.as_numbers(sheet)
        panels[sheet.title.lower()] = wandb.Table([*headings, "study"], [[*row, study] for row in rows[:most_rows]])
    lines = formats.csv_rows(section.table)[:most_rows]
    panels["numbers"] = wandb.Table([*formats.CSV_FIELDS, "study"], [[*line.values(), study] for line in lines])
    for name, png in section.figures.items():
        panels[name.removeprefix(f"{section.name}-").removesuffix(".png")] = wandb.Image(Image.open(io.BytesIO(png)))

    for number, sample in enumerate(section.comparisons):
        pictures = [("inputs", sample.inputs), ("truth", sample.truth)]
        pictures += [(row["label"], row["prediction"]) for row in sample.rows]
        panels[f"sample_{number}"] = [
            wandb.Image(pixels, caption=f"{sample.title}: {name}") for name, pixels in pictures
        ]
        panels[f"sample_{number}_errors"] = [wandb.Image(row["error"], caption=row["label"]) for row in sample.rows]

    keys = {f"{section.name}/{key}": value for key, value in panels.items()}
    for key in panels.keys() & {"psnr", "gains"}:  # A panel joins all runs that have its key. These are the study's.
        keys[f"{section.name}/{study}/{key}"] = panels[key]
    return keys
