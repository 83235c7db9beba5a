"""From the archives in docs/results/, writes scores.csv and the plot of gains against scale, and prints each gain.

python studies/publish.py
"""

import csv
import dataclasses
import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from sepconv_lab import storage
from sepconv_lab.report import published
from sepconv_lab.report.captions import shown
from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.records import ARCHIVE_SUFFIX, OF_EIGHT, PLAIN, Run, find_runs, write_archive
from sepconv_lab.report.statistics import Interval, t_interval
from sepconv_lab.storage import flattened

RESULTS = Path(__file__).parents[1] / "docs/results"
ROWS = ["baseline", *(each.name for each in PAPERS)]
SCALES = ("quick", "medium", "large")
METRICS = ("psnr", "ssim", "ie", "mae", "border_psnr", "interior_psnr")
FIELDS = ("study", "row", "variant", "seed", "benchmark", *METRICS, "plateaued", "run")
# Runs share their cores, so their timings mean nothing, and paths mean nothing on another machine.
_UNPUBLISHED = {"seconds", "seconds_per_frame", "scoring_seconds", "training_seconds", "system", "data_root", "launch"}

Lines = list[dict[str, Any]]  # Of scores.csv.
PerSeed = dict[int, float]


def add_runs(study: str, run_root: Path, results: Path) -> None:
    archive = results / f"{study}{ARCHIVE_SUFFIX}"
    found = [run for run in find_runs([*[archive] * archive.exists(), run_root]) if run.results]
    write_archive(archive, map(_for_publication, found))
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
    record["attempts"] = [each | {"data_root": "data"} for each in record["attempts"]]
    return dataclasses.replace(
        run, record=record, results=rounded(cleaned(run.results)), curves=rounded(cleaned(run.curves))
    )


def _row(run: Run, ensemble: tuple[int, str]) -> str:
    """Its `+ablation=` name where it has one."""
    techniques = run.identity.get("techniques", [])
    is_ablation = run.trained and techniques == ROWS[1 : len(techniques) + 1]
    name = ROWS[len(techniques)] if is_ablation else "+".join(techniques) or run.record["label"]
    if (name, ensemble) == ("contextual", OF_EIGHT):
        return "ensemble"
    return name if ensemble == PLAIN else f"{name}, {ensemble[1]} of {ensemble[0]}"


def score_rows(results: Path = RESULTS) -> Iterator[dict[str, Any]]:
    """One for each run, ensemble and benchmark. `variant` tells apart the runs of a study that share a row and seed."""
    for archive in sorted(results.glob(f"*{ARCHIVE_SUFFIX}")):
        runs = [(run, dict(flattened(run.identity))) for run in find_runs([archive])]
        for run, settings in runs:
            rivals = [theirs for other, theirs in runs if _row(other, PLAIN) == _row(run, PLAIN)]
            keys = [key for key in settings if key != "seed" and any(each.get(key) != settings[key] for each in rivals)]
            for ensemble, found in sorted(run.results.items()):
                for benchmark, scores in found["benchmarks"].items():
                    yield {
                        "study": archive.name.removesuffix(ARCHIVE_SUFFIX),
                        "row": _row(run, ensemble),
                        "variant": " ".join(f"{key}={shown(settings[key])}" for key in keys),
                        "seed": run.seed,
                        "benchmark": benchmark,
                        **{name: round(scores[name], 5) for name in METRICS if name in scores},
                        "plateaued": run.is_plateaued,
                        "run": run.record["id"],
                    }


def scores_csv(results: Path = RESULTS) -> str:
    writer = csv.DictWriter(text := io.StringIO(), FIELDS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(score_rows(results))
    return text.getvalue()


def scores_of(lines: Lines, study: str, metric: str = "psnr") -> dict[str, PerSeed]:
    """Each row's, on Middlebury. As in a report, runs that plateaued are left out."""
    scores: dict[str, PerSeed] = defaultdict(dict)
    for line in lines:
        if (line["study"], line["benchmark"]) == (study, "middlebury") and metric in line and not line["plateaued"]:
            scores[line["row"]][line["seed"]] = line[metric]
    return scores


def steps_of(lines: Lines, study: str, metric: str = "psnr") -> dict[str, PerSeed]:
    """Each row's score less that of the row before."""
    scores = scores_of(lines, study, metric)
    if study == "medium_frame_statistics":  # The row before has no statistics, so it is the medium study's own.
        scores["delayed_padding"] = scores_of(lines, "medium", metric)["delayed_padding"]
    return {row: _less(scores[row], scores[before]) for before, row in pairwise(ROWS)}


def gains(lines: Lines, study: str, metric: str = "psnr") -> dict[str, Interval]:
    return _intervals(steps_of(lines, study, metric))


def against_medium(lines: Lines, study: str, of: Callable[[Lines, str], dict[str, PerSeed]]) -> dict[str, Interval]:
    """What a controlled experiment changes: a gain may grow only because the row before it got worse."""
    medium = of(lines, "medium")
    return _intervals({row: _less(each, medium[row]) for row, each in of(lines, study).items()})


def _less(these: PerSeed, those: PerSeed) -> PerSeed:
    return {seed: score - those[seed] for seed, score in these.items() if seed in those}


def _intervals(differences: dict[str, PerSeed]) -> dict[str, Interval]:
    return {row: t_interval(list(each.values()), "seed") for row, each in differences.items() if len(each) > 1}


def findings(lines: Lines, study: str) -> dict[str, dict[str, Interval]]:
    """By what is compared, and then by row. All are paired by seed."""
    found = {
        "gain": gains(lines, study),
        "gain on the border": gains(lines, study, "border_psnr"),
        "gain inside it": gains(lines, study, "interior_psnr"),
    }
    if study not in SCALES:
        found["score, less medium's"] = against_medium(lines, study, scores_of)
        found["gain, less medium's"] = against_medium(lines, study, steps_of)
    return found


def plot_gains_against_scale(lines: Lines) -> Figure:
    found = {scale: gains(lines, scale) for scale in SCALES}
    papers = [each["middlebury"] for each in published.ABLATION.values()]
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for panel, technique, (before, after) in zip(panels.flat, PAPERS, pairwise(papers), strict=True):
        points = [(n, found[scale][technique.name]) for n, scale in enumerate(SCALES) if technique.name in found[scale]]
        panel.axhline(0, color="0.6", linewidth=0.8)
        places, means, margins = zip(*((n, each.mean, each.margin) for n, each in points), strict=True)
        panel.errorbar(places, means, margins, fmt="o-", color="#0b5cad", capsize=3)
        panel.plot(len(SCALES), after - before, "D", color="#c2410c")
        panel.set(title=technique.label, xticks=range(len(SCALES) + 1), xticklabels=[*SCALES, "the paper's"])
    figure.supylabel("Gain on Middlebury, dB (95% interval)")
    return figure


if __name__ == "__main__":
    storage.write_bytes(RESULTS / "scores.csv", scores_csv().encode())
    lines = list(score_rows())
    plot_gains_against_scale(lines).savefig(picture := io.BytesIO(), format="png", dpi=110)
    storage.write_bytes(RESULTS / "gains-against-scale.png", picture.getvalue())
    for study in dict.fromkeys(line["study"] for line in lines):
        if study in SCALES or study.startswith("medium_"):
            for name, rows in findings(lines, study).items():
                for row, each in rows.items():
                    print(f"{study:26}{name:23}{row:17}{each.mean:+.2f} ± {each.margin:.2f}, {each.count} seeds")
