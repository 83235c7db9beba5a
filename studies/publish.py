"""From the archives in docs/results/, writes scores.csv and the plot of gains against scale, and prints the tables.

python studies/publish.py
"""

import csv
import dataclasses
import io
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from sepconv_lab.report import published
from sepconv_lab.report.captions import shown
from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.records import ARCHIVE_SUFFIX, OF_EIGHT, PLAIN, Run, find_runs, write_archive
from sepconv_lab.report.statistics import Interval, t_interval
from sepconv_lab.utils import storage
from sepconv_lab.utils.storage import flattened

RESULTS = Path(__file__).parents[1] / "docs/results"
ROWS = ["baseline", *(each.name for each in PAPERS)]
SCALES = ("quick", "medium", "large")
METRICS = ("psnr", "ssim", "ie", "mae", "border_psnr", "interior_psnr")
FIELDS = ("study", "row", "variant", "seed", "benchmark", *METRICS, "plateaued", "run")
# Runs share their cores, so their timings mean nothing, and paths mean nothing on another machine.
_UNPUBLISHED = {"seconds", "seconds_per_frame", "scoring_seconds", "training_seconds", "system", "data_root", "launch"}

Lines = list[dict[str, Any]]  # Of scores.csv.
PerSeed = dict[int, float]
Cells = dict[str, list[str]]  # A table's rows, by their labels.


def add_runs(study: str, run_root: Path, results: Path) -> None:
    archive = results / f"{study}{ARCHIVE_SUFFIX}"
    found = [run for run in find_runs([*[archive] * archive.exists(), run_root]) if run.results or run.curves]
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


def gains(lines: Lines, study: str) -> dict[str, Interval]:
    return {row: interval for row, each in steps_of(lines, study).items() if (interval := _interval(each))}


def _less(these: PerSeed, those: PerSeed) -> PerSeed:
    return {seed: score - those[seed] for seed, score in these.items() if seed in those}


def _interval(differences: PerSeed) -> Interval | None:
    return t_interval(list(differences.values()), "seed") if len(differences) > 1 else None


def _written(differences: PerSeed) -> str:
    if not (found := _interval(differences)):
        return ""
    mean = round(found.mean, 2) + 0.0  # Adding zero drops the sign of -0.
    return f"{mean:+.2f} ± {found.margin:.2f}" + " ns" * (not found.excludes_zero)


def experiments(lines: Lines, row: str) -> Cells:
    """One step in each controlled experiment that has it, and in the medium study with the same seeds."""
    studies = dict.fromkeys(each["study"] for each in lines if each["study"].startswith("medium_"))
    seeds = {each["seed"] for each in lines if each["study"] in studies}
    lines = [each for each in lines if each["seed"] in seeds]
    medium, table = scores_of(lines, "medium"), {}
    for study in ("medium", *studies):
        if len(step := steps_of(lines, study)[row]) < 2:
            continue
        table[f"`{study}`"] = cells = [str(len(step))]
        for name in (ROWS[ROWS.index(row) - 1], row):  # A gain may grow only because the row before it got worse.
            own = scores_of(lines, study)[name] if study != "medium" else {}
            change = _written(_less(own, medium[name]))
            cells.append(f"{fmean((own or medium[name]).values()):.2f}" + f" ({change})" * bool(change))
        cells += [_written(steps_of(lines, study, metric)[row]) for metric in ("psnr", "border_psnr", "interior_psnr")]
        cells.append(_written(_less(step, steps_of(lines, "medium")[row])) if study != "medium" else "")
    return table


def gains_against_scale(lines: Lines) -> Cells:
    return {each.label: [_written(steps_of(lines, scale)[each.name]) for scale in SCALES] for each in PAPERS}


def _print(headings: list[str], table: Cells) -> None:
    rule = ["---", *["---:"] * (len(headings) - 1)]
    for cells in (headings, rule, *([label, *cells] for label, cells in table.items())):
        print("|", " | ".join(cells), "|")
    print()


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
    for name in ("delayed_padding", "input_norm"):
        columns = ["Seeds", "Without", "With", "Gain", "On the border", "Inside it", "Change in gain"]
        _print([f"`{name}`", *columns], experiments(lines, name))
    _print(["Gain on Middlebury", *(f"`{scale}`" for scale in SCALES)], gains_against_scale(lines))
