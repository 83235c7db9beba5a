"""Adds runs to the archives in docs/results/, and writes scores.csv from those.

python studies/publish.py
"""

import csv
import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sepconv_lab.report.archive import as_archive
from sepconv_lab.report.captions import shown
from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import ARCHIVE_SUFFIX, OF_EIGHT, PLAIN, Run
from sepconv_lab.utils import storage
from sepconv_lab.utils.storage import flattened

RESULTS = Path(__file__).parents[1] / "docs/results"
ROWS = ["baseline", *(each.name for each in PAPERS)]
METRICS = ("psnr", "ssim", "ie", "mae", "border_psnr", "interior_psnr")
FIELDS = ("study", "row", "variant", "seed", "benchmark", *METRICS, "plateaued", "came_apart", "run")
# Runs share their cores, so their timings mean nothing, and paths mean nothing on another machine.
_UNPUBLISHED = {"seconds", "seconds_per_frame", "scoring_seconds", "training_seconds", "system", "data_root", "launch"}


def add_runs(study: str, run_root: Path, results: Path) -> None:
    archive = results / f"{study}{ARCHIVE_SUFFIX}"
    found = [run for run in find_runs([*[archive] * archive.exists(), run_root]) if run.results or run.curves]
    storage.write_bytes(archive, as_archive(map(_for_publication, found)))
    storage.write_bytes(results / "scores.csv", scores_csv(results).encode())


def _for_publication(run: Run) -> Run:
    def cleaned(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cleaned(each) for key, each in value.items() if key not in _UNPUBLISHED}
        return list(map(cleaned, value)) if isinstance(value, list) else value

    def rounded(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: rounded(each) for key, each in value.items()}
        return (
            list(map(rounded, value))
            if isinstance(value, list)
            else round(value, 6)
            if isinstance(value, float)
            else value
        )

    record = cleaned(run.record) | {"wandb": {}}
    return dataclasses.replace(
        run, record=record, results=rounded(cleaned(run.results)), curves=rounded(cleaned(run.curves))
    )


def _row(study: str, run: Run, ensemble: tuple[int, str]) -> str:
    """Its `+ablation=` name where it has one."""
    techniques = run.identity.get("techniques", [])
    if study.startswith("input_norm_"):
        return "with" if "input_norm" in techniques else "without"
    is_ablation = run.trained and techniques == ROWS[1 : len(techniques) + 1]
    name = ROWS[len(techniques)] if is_ablation else "+".join(techniques) or run.record["label"]
    if (name, ensemble) == ("contextual", OF_EIGHT):
        return "ensemble"
    return name if ensemble == PLAIN else f"{name}, {ensemble[1]} of {ensemble[0]}"


def score_rows(results: Path = RESULTS, studies: str = "*") -> Iterator[dict[str, Any]]:
    """One for each run, ensemble and benchmark. `variant` tells apart the runs of a study that share a row and seed."""
    for archive in sorted(results.glob(f"{studies}{ARCHIVE_SUFFIX}")):
        study = archive.name.removesuffix(ARCHIVE_SUFFIX)
        runs = [(run, dict(flattened(run.identity))) for run in find_runs([archive])]
        for run, settings in runs:
            rivals = [theirs for other, theirs in runs if _row(study, other, PLAIN) == _row(study, run, PLAIN)]
            keys = [key for key in settings if key != "seed" and any(each.get(key) != settings[key] for each in rivals)]
            for ensemble, found in sorted(run.results.items()):
                for benchmark, scores in found["benchmarks"].items():
                    yield {
                        "study": study,
                        "row": _row(study, run, ensemble),
                        "variant": " ".join(f"{key}={shown(settings[key])}" for key in keys),
                        "seed": run.seed,
                        "benchmark": benchmark,
                        **{name: round(scores[name], 5) for name in METRICS if name in scores},
                        "plateaued": run.is_plateaued,
                        "came_apart": run.came_apart,
                        "run": run.record["id"],
                    }


def scores_csv(results: Path = RESULTS) -> str:
    writer = csv.DictWriter(text := io.StringIO(), FIELDS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(score_rows(results))
    return text.getvalue()


if __name__ == "__main__":
    storage.write_bytes(RESULTS / "scores.csv", scores_csv().encode())
