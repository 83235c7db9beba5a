"""The end of a sweep: its report, and a W&B run that holds the same tables and pictures."""

import dataclasses
import functools
import io
import itertools
import logging
import uuid
from pathlib import Path
from typing import Any

from PIL import Image

from sepconv_lab.config.schema import Config
from sepconv_lab.report import formats
from sepconv_lab.report.build import Section, make_sections, page, write_report
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import Run
from sepconv_lab.report.sheets import sheets
from sepconv_lab.runs.tracking import privacy
from sepconv_lab.runs.tracking.tracker import panel_key, sync_command, tracked

logger = logging.getLogger(__name__)


def summarise(config: Config, run_folders: list[Path], sweep_folder: Path, group: str, device: str | None) -> None:
    """With no `device`, the jobs ran on other machines."""
    runs = find_runs(folder for folder in dict.fromkeys(run_folders) if folder.is_dir())
    if not any(run.results or run.curves for run in runs):
        return
    make = functools.partial(
        make_sections,
        kinds=[config.table] if config.table else [],
        ranks=not config.table,
        device=device or "cpu",
        backend=config.backend if device else "auto",
    )
    sections = make(runs)
    write_report(sections, sweep_folder)
    request = config.wandb.request
    if request.known_mode == "disabled":
        return
    public_runs = runs if request.logs_private else list(map(_without_private, runs))
    if public_runs != runs:
        sections = make(public_runs)

    options: dict[str, Any] = {
        "id": uuid.uuid4().hex[:12],
        "name": f"{group}-summary",
        "group": group,
        "job_type": "summary",
        "config": {"table": config.table, "runs": [run.record["id"] for run in runs]},
    }
    with tracked(request, sweep_folder, is_in_sweep=True, **options) as tracker:
        tracker.send(lambda run: _log(run, sections))
    if tracker.mode == "offline":
        logger.info("W&B: to upload the sweep, run: %s", sync_command([*dict.fromkeys(run_folders), sweep_folder]))


def _without_private(run: Run) -> Run:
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


def _log(run: Any, sections: list[Section]) -> None:
    import wandb

    panels = {key: value for section in sections for key, value in _panels(section).items()}
    run.log(panels | {"report": wandb.Html(page(sections), inject=False), "step": 0})


def _panels(section: Section) -> dict[str, Any]:
    import wandb

    panels: dict[str, Any] = {}
    for sheet in sheets(section.table):
        headings, rows = formats.as_numbers(sheet)
        panels[sheet.title.lower().replace(" ", "_")] = wandb.Table(
            list(headings), rows[: wandb.Table.MAX_ARTIFACT_ROWS]
        )
    lines = formats.csv_rows(section.table)[: wandb.Table.MAX_ARTIFACT_ROWS]  # It refuses more. report.csv has all.
    panels["numbers"] = wandb.Table(list(formats.CSV_FIELDS), [list(line.values()) for line in lines])
    for name, png in section.figures.items():
        panels[name.removeprefix(f"{section.name}-").removesuffix(".png")] = wandb.Image(Image.open(io.BytesIO(png)))
    for number, each in enumerate(section.comparisons):
        pictures = [
            ("inputs", each.inputs),
            ("truth", each.truth),
            *((row["label"], row["prediction"]) for row in each.rows),
        ]
        panels[f"sample_{number}"] = [
            wandb.Image(pixels, caption=f"{each.title}: {label}") for label, pixels in pictures
        ]
        panels[f"sample_{number}_errors"] = [wandb.Image(row["error"], caption=row["label"]) for row in each.rows]
    return {panel_key(f"{section.name}/{key}"): value for key, value in panels.items()}
