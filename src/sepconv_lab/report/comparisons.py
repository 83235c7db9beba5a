"""Pictures of every row's prediction on the same crops, starting with the samples where rows differ most."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.checkpoints.model_files import BUILT_IN, load_model, model_digest, model_file
from sepconv_lab.data.benchmarks.catalogue import open_benchmark
from sepconv_lab.data.benchmarks.samples import Sample
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation import pictures
from sepconv_lab.inference import baselines
from sepconv_lab.inference.any_time import at_time
from sepconv_lab.inference.devices import choose_device
from sepconv_lab.inference.ensemble import Ensemble, Method, predict_members
from sepconv_lab.media.images import read_rgb
from sepconv_lab.motion.flow import Flow
from sepconv_lab.report.records import Column, Run
from sepconv_lab.report.table import Row, Table, shared_seeds
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

_CROP = 128
_MOST_ROWS = 12
_WINDOW = 384  # Larger frames are predicted only where they change most, so that a report is quick on any machine.

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    title: str
    spread: float  # Between the best row's PSNR and the worst's.
    inputs: np.ndarray
    truth: np.ndarray
    rows: list[dict[str, Any]]  # label, psnr, prediction, error, and kernels or None.


def compare(table: Table, data_root: Path | None, count: int, device_name: str, backend: str) -> list[Comparison]:
    """Returns pictures of one seed. Rows whose weights or saved predictions are not at hand are left out."""
    rows = table.scored_rows
    if len(rows) > _MOST_ROWS:
        rows = [rows[round(place)] for place in np.linspace(0, len(rows) - 1, _MOST_ROWS)]
    if not rows or not count:
        return []
    chosen = _one_seed(rows)
    device = choose_device(device_name)
    methods = {run.folder: _method(run, device, backend) for run in chosen.values()}

    comparisons = []
    samples = _most_different(table, chosen, data_root)[:count]
    for spread, column, sample in progress(samples, desc="Making pictures"):
        comparison = _comparison(spread, column, sample, chosen, methods, device)
        if comparison:
            comparisons.append(comparison)
    return comparisons


def _one_seed(rows: list[Row]) -> dict[Row, Run]:
    """Returns each row's run of the lowest seed that all have, or else of its own lowest."""
    by_seed = {}
    for row in rows:
        by_seed[row] = {run.seed: run for run in row.scored}
    shared = shared_seeds(by_seed)
    return {row: runs[min(shared or runs)] for row, runs in by_seed.items()}


def _method(run: Run, device: torch.device, backend: str) -> Method | None:
    """Returns what makes a run's frames, if it is at hand. A report never imports a user's own model."""
    described = run.identity.get("method", {})
    if described.get("name") in baselines.BASELINES:
        return baselines.BASELINES[described["name"]]
    if described.get("estimator", {}).get("name") == "external":
        return None
    if described.get("name") == "flow":
        return Flow()
    path = run.folder.model if run.trained else Path(run.record["source"] or "")
    if not path.exists() and path.stem in BUILT_IN:  # The package has moved, or been upgraded.
        path = model_file(path.stem)
    if not (path.name and path.exists()) or (not run.trained and model_digest(path) != described["file"]):
        return None
    try:
        return load_model(path, backend).to(device)
    except InputError as error:
        logger.warning("No pictures of one row: %s", error)
        return None


def _most_different(table: Table, chosen: dict[Row, Run], data_root: Path | None) -> list[tuple[float, Column, Sample]]:
    """Returns the samples, each with the spread of the rows' PSNR on it, from the widest."""
    roots = set()
    for run in chosen.values():
        roots |= {data_root or Path(attempt["data_root"]) for attempt in run.record["attempts"]}
    candidates = []
    for column in table.columns:
        entries = [run.scores(row.ensemble, column) for row, run in chosen.items()]
        scored = [entry["samples"] for entry in entries if entry.get("samples")]
        if not scored:
            continue
        for sample in _samples(column, sorted(roots)):
            values = [samples[sample.name]["psnr"] for samples in scored]
            is_visible = min(values) < 40  # Above that, nobody can see a difference.
            candidates.append((is_visible, max(values) - min(values), column, sample))
    candidates.sort(key=lambda candidate: candidate[:2], reverse=True)
    return [candidate[1:] for candidate in candidates]


def _samples(column: Column, roots: list[Path]) -> list[Sample]:
    for root in roots:
        try:
            benchmark = open_benchmark(column.folder or column.name, root)
        except (InputError, KeyError):
            continue
        if benchmark.fingerprint == column.fingerprint:
            return benchmark.samples
    logger.info("No pictures of %s: its samples were not found, so give --data-root", column.name)
    return []


@torch.no_grad()
def _comparison(
    spread: float,
    column: Column,
    sample: Sample,
    chosen: dict[Row, Run],
    methods: dict[Any, Method | None],
    device: torch.device,
) -> Comparison | None:
    triplet = to_floats(sample.load()).to(device)
    window = pictures.busiest(triplet[0] - triplet[2], _WINDOW)
    first, truth, last = triplet[(slice(None), *window)]

    members: dict[Any, list[Tensor]] = {}  # The largest ensemble comes first, and its members serve the rest.
    predictions: dict[Row, Tensor] = {}
    for row in sorted(chosen, key=lambda row: -row.ensemble[0]):
        folder = chosen[row].folder
        method = methods[folder]
        saved = folder.results(*row.ensemble).parent / "predictions" / column.name / f"{sample.name}.png"
        if method and folder not in members:
            method, frame0, frame1, t = at_time(method, first[None], last[None], sample.t)
            members[folder] = list(predict_members(method, frame0, frame1, row.ensemble[0], t))
        if method:
            predictions[row] = Ensemble(*row.ensemble).combine(members[folder])[0]  # type: ignore[arg-type]
        elif saved.is_file():
            predictions[row] = to_floats(read_rgb(saved)).to(device)[window]
    if not predictions:
        return None

    difference = first - last
    if len(predictions) > 1:
        stacked = torch.stack(list(predictions.values())).clamp(0, 1)
        difference = stacked.amax(0) - stacked.amin(0)
    crop = pictures.busiest(difference, _CROP)
    points = [(y + crop[1].start, x + crop[2].start) for y, x in pictures.busiest_points(first[crop], last[crop])]

    rows = []
    for row, run in chosen.items():
        if row not in predictions:
            continue
        scores = run.scores(row.ensemble, column).get("samples", {})
        shown = {
            "label": row.label,
            "psnr": scores.get(sample.name, {}).get("psnr"),
            "prediction": pictures.to_pixels(predictions[row][crop]),
            "error": pictures.error_map(predictions[row][crop], truth[crop]),
            "kernels": pictures.kernel_picture(methods[run.folder], first, last, points),
        }
        rows.append(shown)
    overlaid = pictures.to_pixels((first + last)[crop] / 2)
    return Comparison(f"{column.name} {sample.name}", spread, overlaid, pictures.to_pixels(truth[crop]), rows)
