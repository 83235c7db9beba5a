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
from sepconv_lab.report.table import Row, Table
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

_CROP, _MOST_ROWS = 128, 12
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
    """Of one seed. Rows whose weights or saved predictions are not at hand are left out."""
    rows = [row for row in table.rows if row.scored]
    rows = (
        rows
        if len(rows) <= _MOST_ROWS
        else [rows[round(n * (len(rows) - 1) / (_MOST_ROWS - 1))] for n in range(_MOST_ROWS)]
    )
    if not rows or not count:
        return []
    seed = min(set.intersection(*({run.seed for run in row.scored} for row in rows)), default=None)
    chosen = [(row, min(row.scored, key=lambda run: (run.seed != seed, run.seed))) for row in rows]
    device = choose_device(device_name)
    methods = {run.folder: _method(run, device, backend) for _, run in chosen}
    found: list[Comparison] = []
    with torch.no_grad():
        for spread, column, sample in progress(
            _most_different(table, chosen, data_root)[:count], desc="Making pictures"
        ):
            found += filter(None, [_comparison(spread, column, sample, chosen, methods, device)])
    return found


def _method(run: Run, device: torch.device, backend: str) -> Method | None:
    """A user's own model is never imported by a report."""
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


def _most_different(
    table: Table, chosen: list[tuple[Row, Run]], data_root: Path | None
) -> list[tuple[float, Column, Sample]]:
    roots = (
        [data_root]
        if data_root
        else sorted({Path(each["data_root"]) for _, run in chosen for each in run.record["attempts"]})
    )
    candidates = []
    for column in table.columns:
        scored = [samples for row, run in chosen if (samples := run.scores(row.ensemble, column).get("samples"))]
        for sample in _samples(column, roots) if scored else ():
            values = [samples[sample.name]["psnr"] for samples in scored]
            # Above 40 dB, a wide spread is a difference that nobody can see.
            candidates.append((min(values) < 40, max(values) - min(values), column, sample))
    return [each[1:] for each in sorted(candidates, key=lambda each: each[:2], reverse=True)]


def _samples(column: Column, roots: list[Path]) -> list[Sample]:
    for root in roots:
        try:
            if (benchmark := open_benchmark(column.folder or column.name, root)).fingerprint == column.fingerprint:
                return benchmark.samples
        except (InputError, KeyError):
            continue
    logger.info("No pictures of %s: its samples were not found, so give --data-root", column.name)
    return []


def _comparison(
    spread: float,
    column: Column,
    sample: Sample,
    chosen: list[tuple[Row, Run]],
    methods: dict[Any, Method | None],
    device: torch.device,
) -> Comparison | None:
    triplet = to_floats(sample.load()).to(device)
    window = pictures.busiest(triplet[0] - triplet[2], _WINDOW)
    first, truth, last = (frame[window] for frame in triplet)
    members: dict[Any, list[Tensor]] = {}
    shown = []
    for row, run in sorted(
        chosen, key=lambda each: -each[0].ensemble[0]
    ):  # The largest ensemble's members serve the rest.
        saved = run.folder.results(*row.ensemble).parent / "predictions" / column.name / f"{sample.name}.png"
        if method := methods[run.folder]:
            if run.folder not in members:
                method, frame0, frame1, t = at_time(method, first[None], last[None], sample.t)
                members[run.folder] = list(predict_members(method, frame0, frame1, row.ensemble[0], t))
            shown.append((row, run, Ensemble(*row.ensemble).combine(members[run.folder])[0]))  # type: ignore[arg-type]
        elif saved.is_file():
            shown.append((row, run, to_floats(read_rgb(saved)).to(device)[window]))
    if not shown:
        return None
    shown.sort(key=lambda each: [row for row, _ in chosen].index(each[0]))
    predictions = torch.stack([prediction.clamp(0, 1) for *_, prediction in shown])
    crop = pictures.busiest(predictions.amax(0) - predictions.amin(0) if len(shown) > 1 else first - last, _CROP)
    points = [(y + crop[1].start, x + crop[2].start) for y, x in pictures.busiest_points(first[crop], last[crop])]
    rows = [
        {
            "label": row.label,
            "psnr": run.scores(row.ensemble, column).get("samples", {}).get(sample.name, {}).get("psnr"),
            "prediction": pictures.to_pixels(prediction[crop]),
            "error": pictures.error_map(prediction[crop], truth[crop]),
            "kernels": pictures.kernel_picture(methods[run.folder], first, last, points),
        }
        for row, run, prediction in shown
    ]
    return Comparison(
        f"{column.name} {sample.name}",
        spread,
        pictures.to_pixels((first + last)[crop] / 2),
        pictures.to_pixels(truth[crop]),
        rows,
    )
