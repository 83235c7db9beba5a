"""Prints the tables of docs/results.md that span studies or need more than a report shows, and draws their plot.

python studies/figures.py
"""

import io
from collections import defaultdict
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from publish import RESULTS, ROWS, score_rows

from sepconv_lab.report import published
from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import ARCHIVE_SUFFIX, PLAIN, Run
from sepconv_lab.report.statistics import t_interval
from sepconv_lab.runs.folder import validation_psnr
from sepconv_lab.utils import storage

SCALES = ("quick", "medium", "large")
BENCHMARKS = {"middlebury": "Middlebury", "ucf101": "UCF101"}
NORMALISATION = {
    "input_norm_soap": "SOAP",
    "input_norm_local": "SOAP, scored with a window of 64",
    "input_norm_adamax": "AdaMax",
}

Lines = list[dict[str, Any]]  # Of scores.csv.
PerSeed = dict[int, float]


class Table(NamedTuple):
    headings: list[str]
    rows: dict[str, list[str]]  # By their labels.

    def __str__(self) -> str:
        rule = ["---", *["---:"] * (len(self.headings) - 1)]
        lines = [self.headings, rule, *([label, *cells] for label, cells in self.rows.items())]
        return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def scores(lines: Lines, study: str, row: str, benchmark: str = "middlebury", metric: str = "psnr") -> PerSeed:
    """As in a report, runs that plateaued are left out."""
    found = {}
    for line in lines:
        is_wanted = (line["study"], line["row"], line["benchmark"]) == (study, row, benchmark)
        if is_wanted and metric in line and not line["plateaued"]:
            found[line["seed"]] = line[metric]
    return found


def less(these: PerSeed, those: PerSeed) -> PerSeed:
    return {seed: score - those[seed] for seed, score in these.items() if seed in those}


def gain(lines: Lines, study: str, row: str, benchmark: str = "middlebury", metric: str = "psnr") -> PerSeed:
    """A row's score less that of the row before."""
    before = "without" if row == "with" else ROWS[ROWS.index(row) - 1]
    # There the row before has no statistics, so it is the medium study's own.
    before_study = "medium" if study == "medium_frame_statistics" else study
    return less(scores(lines, study, row, benchmark, metric), scores(lines, before_study, before, benchmark, metric))


def written(differences: PerSeed) -> str:
    if len(differences) < 2:
        return ""
    interval = t_interval(list(differences.values()), "seed")
    mean = round(interval.mean, 2) + 0.0  # Adding zero drops the sign of -0.
    return f"{mean:+.2f} ± {interval.margin:.2f}" + ("" if interval.excludes_zero else " ns")


def mean(values: PerSeed) -> str:
    return f"{fmean(values.values()):.2f}"


def runs_of(study: str) -> list[Run]:
    return find_runs([RESULTS / f"{study}{ARCHIVE_SUFFIX}"])


def padding(lines: Lines) -> Table:
    rows = {}
    for benchmark, title in BENCHMARKS.items():
        for study, protocol in (("large", "always"), ("scoring_padding", "scoring")):
            cells = [mean(scores(lines, study, row, benchmark)) for row in ("baseline", "delayed_padding")]
            for metric in ("psnr", "border_psnr", "interior_psnr"):
                cells.append(written(gain(lines, study, "delayed_padding", benchmark, metric)))
            rows[f"{title}, `{protocol}`"] = cells
    return Table(["`early_padding=`", "Baseline", "Delayed padding", "Gain", "On the border", "Inside it"], rows)


def normalisation(lines: Lines) -> Table:
    rows: dict[str, list[str]] = {}
    for study, label in NORMALISATION.items():
        rows[label] = []
        for benchmark in BENCHMARKS:
            without = mean(scores(lines, study, "without", benchmark))
            rows[label] += [without, written(gain(lines, study, "with", benchmark))]
    interaction, window = [], []
    for benchmark in BENCHMARKS:
        adamax, soap = (gain(lines, study, "with", benchmark) for study in ("input_norm_adamax", "input_norm_soap"))
        interaction += ["", written(less(adamax, soap))]
        local, whole = (scores(lines, study, "with", benchmark) for study in ("input_norm_local", "input_norm_soap"))
        window += ["", written(less(local, whole))]
    rows |= {"AdaMax's gain less SOAP's": interaction, "The window, on the same weights": window}
    headings = [heading for title in BENCHMARKS.values() for heading in (f"{title}, without", "Gain")]
    return Table(["Input normalisation", *headings], rows)


def normalisation_in_training() -> Table:
    """What the technique changes before any benchmark is scored."""
    rows = {}
    for study in ("input_norm_soap", "input_norm_adamax"):
        losses: dict[bool, PerSeed] = defaultdict(dict)
        validation: dict[bool, PerSeed] = defaultdict(dict)
        for run in runs_of(study):
            if run.is_plateaued:
                continue
            has_it = "input_norm" in run.techniques
            curve = [point["train/l1"] for point in run.curves["points"] if "train/l1" in point]
            losses[has_it][run.seed] = fmean(curve[-len(curve) // 10 :])
            validation[has_it][run.seed] = validation_psnr(run.curves)
        changes = less(losses[True], losses[False])
        percentages = {seed: 100 * change / losses[False][seed] for seed, change in changes.items()}
        cells = written(percentages), written(less(validation[True], validation[False]))
        rows[NORMALISATION[study]] = [str(len(changes)), *cells]
    return Table(["Change from input normalisation", "Seeds", "Final training loss, %", "Validation frames, dB"], rows)


def normalisation_rates() -> Table:
    by_cell: dict[str, dict[float, str]] = defaultdict(dict)
    for run in runs_of("input_norm_rates"):
        optimizer = run.identity["optimizer"]
        name = {"soap": "SOAP", "adamax": "AdaMax"}[optimizer["name"]]
        cell = f"{name}, {'with' if 'input_norm' in run.techniques else 'without'}"
        by_cell[cell][optimizer["lr"]] = f"{validation_psnr(run.curves):.2f}" + " (plateaued)" * run.is_plateaued
    rates = sorted({rate for cells in by_cell.values() for rate in cells})
    rows = {cell: [by_cell[cell][rate] for rate in rates] for cell in sorted(by_cell, reverse=True)}
    return Table(["Validation frames, one seed", *(f"{rate:g}" for rate in rates)], rows)


def null_experiments(lines: Lines) -> Table:
    """Each is compared with the same seeds of the medium study."""
    studies = sorted({line["study"] for line in lines if line["study"].startswith("medium_")})
    seeds = {line["seed"] for line in lines if line["study"] in studies}
    lines = [line for line in lines if line["seed"] in seeds]
    rows: dict[str, list[str]] = defaultdict(list)
    for study in ("medium", *studies):
        for row in ("delayed_padding", "input_norm"):
            own_gain = gain(lines, study, row)
            change = {} if study == "medium" else less(own_gain, gain(lines, "medium", row))
            rows[f"`{study}`"] += [written(own_gain), written(change)]
    return Table(["Gain on Middlebury", "Delayed padding", "Change", "Input normalisation", "Change"], rows)


def contextual_by_scene() -> Table:
    """The scenes on which contextual training gains most and least at `large`, and the validation frames."""
    differences: dict[str, PerSeed] = defaultdict(dict)
    validation: PerSeed = {}
    runs = {(len(run.techniques), run.seed): run for run in runs_of("large")}
    for (count, seed), run in runs.items():
        if "contextual" not in run.techniques:
            continue
        before = runs[count - 1, seed]
        validation[seed] = validation_psnr(run.curves) - validation_psnr(before.curves)
        ours, theirs = (which.results[PLAIN]["benchmarks"]["middlebury"]["samples"] for which in (run, before))
        for scene in ours:
            differences[scene][seed] = ours[scene]["psnr"] - theirs[scene]["psnr"]
    ranked = sorted(differences, key=lambda scene: fmean(differences[scene].values()))
    rows = {scene: [written(differences[scene])] for scene in (ranked[-1], ranked[0])}
    return Table(["Contextual training", "Gain in PSNR"], rows | {"Validation frames": [written(validation)]})


def gains_against_scale(lines: Lines) -> Table:
    rows = {technique.label: [written(gain(lines, scale, technique.name)) for scale in SCALES] for technique in PAPERS}
    return Table(["Gain on Middlebury", *(f"`{scale}`" for scale in SCALES)], rows)


def plot_gains_against_scale(lines: Lines) -> Figure:
    papers = [figures["middlebury"] for figures in published.ABLATION.values()]
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for panel, technique, (before, after) in zip(panels.flat, PAPERS, pairwise(papers), strict=True):
        intervals = [t_interval(list(gain(lines, scale, technique.name).values()), "seed") for scale in SCALES]
        means = [interval.mean for interval in intervals]
        margins = [interval.margin for interval in intervals]
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.errorbar(range(len(SCALES)), means, margins, fmt="o-", color="#0b5cad", capsize=3)
        panel.plot(len(SCALES), after - before, "D", color="#c2410c")
        panel.set(title=technique.label, xticks=range(len(SCALES) + 1), xticklabels=[*SCALES, "the paper's"])
    figure.supylabel("Gain on Middlebury, dB (95% interval)")
    return figure


def tables(lines: Lines) -> list[Table]:
    of_normalisation = normalisation(lines), normalisation_in_training(), normalisation_rates()
    return [
        contextual_by_scene(),
        padding(lines),
        *of_normalisation,
        null_experiments(lines),
        gains_against_scale(lines),
    ]


if __name__ == "__main__":
    lines = list(score_rows())
    print(*tables(lines), sep="\n")
    picture = io.BytesIO()
    plot_gains_against_scale(lines).savefig(picture, format="png", dpi=110)
    storage.write_bytes(RESULTS / "gains-against-scale.png", picture.getvalue())
