"""Gains with their error bars, loss curves, and quality against cost."""

import bisect
import contextlib
import functools
import io
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise
from statistics import fmean

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter

from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.records import Run
from sepconv_lab.report.table import MathLabel, Row, Table

FORMATS = ("png", "pdf", "svg")
_STYLE = {
    "text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "svg.hashsalt": "0",
}  # fmt: skip
_OURS = "#0b5cad"
_PAPER = "#c2410c"
_MOST_CURVES = 10


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def encoded(figure: Figure, kind: str, dpi: float = 130) -> bytes:
    """Returns the file. It has no date, so that the same figure is the same file."""
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated)
    figure.set_layout_engine("none")  # The next format keeps this layout, which is most of the work.
    return buffer.getvalue()


def figures(table: Table) -> dict[str, bytes]:
    """Returns each figure in each format, by the file's name."""
    maths = {row.label for row in table.rows if isinstance(row.label, MathLabel)}
    files = {}
    with styled():
        curves = _curves([(row.label, row) for row in table.rows])
        drawn = {"gains": _gains(table), "curves": curves, "cost": _cost(table), **_beside_the_row_before(table)}
        for name, figure in drawn.items():
            if figure is None:
                continue
            if maths:
                for text in figure.findobj(Text):
                    text.set_parse_math(text.get_text() in maths)
            for kind in FORMATS:
                files[f"{name}.{kind}"] = encoded(figure, kind)
    return files


def _short(label: str) -> str:
    if isinstance(label, MathLabel):
        return label
    return textwrap.fill(label, 44, max_lines=2, placeholder="...")


def _cost(table: Table) -> Figure | None:
    """Draws PSNR on the first benchmark against each cost."""
    columns = table.columns
    if not table.shows_cost or not columns:
        return None
    rows = [row for row in table.rows if row.mean(columns[0], "psnr")]
    costs = {}  # Each row's, by the name of the cost.
    for name in ("parameters", "GFLOP", "ms"):
        values = [row.costs(columns).get(name) or math.nan for row in rows]
        if not all(map(math.isnan, values)):
            costs[name] = values
    if not costs:
        return None

    figure = Figure((2.5 + 2.8 * len(costs), 3.2), layout="constrained")
    panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
    keys = [Line2D([], [], marker="osD^v"[n % 5], color=f"C{n}", linestyle="") for n in range(len(rows))]
    for panel, (name, values) in zip(panels, costs.items(), strict=True):
        for key, row, value in zip(keys, rows, values, strict=True):
            panel.plot(value, row.mean(columns[0], "psnr"), marker=key.get_marker(), color=key.get_color())
        panel.set(xlabel=name if name == "parameters" else f"{name} per frame")
        known = list(filter(math.isfinite, values))
        if max(known) > 10 * min(known):
            panel.set_xscale("log")
        else:
            panel.set_xlim(0, 1.1 * max(known))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panels[0].set_ylabel(f"PSNR on {columns[0].label}, dB")
    figure.legend(keys, [_short(row.label) for row in rows], loc="outside right center", frameon=False)
    return figure


def _gains(table: Table) -> Figure | None:
    """Draws each effect with its interval, and the paper's figure below it."""
    if not table.intervals("psnr"):
        return None
    effects = table.effects
    columns = table.columns
    figure = Figure((3 + 2.8 * len(columns), 1.5 + 0.3 * len(effects)), layout="constrained")
    panels = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    has_published = False
    for panel, column in zip(panels, columns, strict=True):
        panel.axvline(0, color="0.6", linewidth=0.8)
        pairings = set()
        for place, effect in enumerate(effects):
            interval = effect.interval(column, "psnr")
            if interval:
                pairings.add(interval.paired_by)
                fill = _OURS if interval.excludes_zero else "white"
                panel.errorbar(
                    interval.mean, place, xerr=interval.margin, fmt="o", color=_OURS, markerfacecolor=fill, capsize=3
                )
            paper = effect.published(column)
            if paper is not None:
                has_published = True
                panel.plot(paper, place + 0.28, "D", color=_PAPER, markersize=3.5)
        pairing = " or ".join(sorted(pairings)) or "seed"
        panel.set(title=column.label, xlabel=f"PSNR gain, dB (95%, by {pairing})", ylim=(len(effects) - 0.4, -0.6))
    panels[0].set_yticks(range(len(effects)), [_short(effect.label) for effect in effects])

    keys = [
        Line2D([], [], marker="o", color=_OURS, label="measured"),
        Line2D([], [], marker="o", color=_OURS, markerfacecolor="white", label="not significant"),
    ]
    if has_published:
        keys.append(Line2D([], [], marker="D", color=_PAPER, markersize=3.5, linestyle="", label="published"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curves(labelled: list[tuple[str, Row]]) -> Figure | None:
    """Draws each training's mean over seeds, in a band from the lowest seed to the highest."""
    trainings: dict[int, tuple[str, Row]] = {}  # An ensemble's row shares its runs with another.
    for label, row in labelled:
        if any(run.curves or run.unfinished_points for run in row.runs):
            trainings[id(row.runs[0])] = trainings.pop(id(row.runs[0]), (label, row))
    if not 0 < len(trainings) <= _MOST_CURVES:
        return None
    labels, rows = zip(*trainings.values(), strict=True)
    runs = [run for row in rows for run in row.runs]

    titles = {"train/l1": "Training loss (colour L1, smoothed)"}
    if _all_validate_on_frames(runs):
        titles["validation/frame_psnr"] = "Validation PSNR on whole frames, dB"
    else:
        titles["validation/psnr"] = "Validation PSNR on crops, dB"
    figure = Figure((10, 3.4), layout="constrained")
    for panel, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for index, row in enumerate(rows):
            finished = [point for run in row.runs for point in run.points]
            changes = sorted(_stages(row.runs))
            _draw(panel, finished, key, changes, f"C{index}", "-")
            for run in row.runs:
                _draw(panel, run.unfinished_points, key, changes, f"C{index}", "--")
        _mark_stages(panel, runs)
        panel.set(title=title, xlabel="step")

    handles = [Line2D([], [], color=f"C{index}") for index in range(len(rows))]
    names = list(map(_short, labels))
    if any(run.unfinished_points for run in runs):
        handles.append(Line2D([], [], color="0.4", linestyle="--"))
        names.append("unfinished")
    figure.legend(handles, names, loc="outside right center", frameon=False)
    return figure


def _all_validate_on_frames(runs: list[Run]) -> bool:
    any_does = False
    for run in runs:
        keys = set[str]().union(*(run.points or run.unfinished_points))
        if "validation/frame_psnr" in keys:
            any_does = True
        elif "validation/psnr" in keys:
            return False
    return any_does


def _draw(panel: Axes, points: list[dict[str, float]], key: str, changes: list[int], colour: str, style: str) -> None:
    by_step = defaultdict(list)
    for point in points:
        if key in point:
            by_step[point["step"]].append(point[key])
    steps = sorted(by_step)
    if not steps:
        return
    # Small batches make the loss too noisy to read. Smoothing stops where the data changes.
    reach = len(steps) // 20 if key == "train/l1" else 0
    low: list[float] = []
    mean: list[float] = []
    high: list[float] = []
    for _, stage in groupby(steps, functools.partial(bisect.bisect_left, changes)):
        seeds = [by_step[step] for step in stage]
        low += _smoothed(list(map(min, seeds)), reach)
        mean += _smoothed(list(map(fmean, seeds)), reach)
        high += _smoothed(list(map(max, seeds)), reach)
    panel.plot(steps, mean, style, color=colour, linewidth=1.1, marker="." if len(steps) < 3 else "")
    panel.fill_between(steps, low, high, color=colour, alpha=0.12, linewidth=0)


def _smoothed(values: list[float], reach: int) -> list[float]:
    return [fmean(values[max(index - reach, 0) : index + reach + 1]) for index in range(len(values))]


def _stages(runs: list[Run]) -> dict[int, str]:
    """Returns the steps at which the data changes, and what happens there."""
    marks = {}
    for run in runs:
        if "warm_up" in run.identity:
            marks[run.identity["warm_up"]["steps"]] = "motion curriculum ends"
        for stage in run.identity.get("crop_schedule", ()):
            marks[round(stage["at"] * run.identity["steps"])] = f"crops of {stage['crop']}"
    return marks


def _mark_stages(panel: Axes, runs: list[Run]) -> None:
    """Marks where the data changes. The loss rises there, which would otherwise look like a fault."""
    for step, text in _stages(runs).items():
        if step <= panel.get_xlim()[1]:
            panel.axvline(step, color="0.5", linewidth=0.8, linestyle=":")
            place = {"xycoords": panel.get_xaxis_transform(), "xytext": (3, 0), "textcoords": "offset points"}
            panel.annotate(text, (step, 0.02), color="0.4", fontsize=7.5, va="bottom", **place)  # type: ignore[arg-type]


def _beside_the_row_before(table: Table) -> dict[str, Figure | None]:
    """Draws the paper's Figure 4, for each technique that speeds learning."""
    steps = list(pairwise(table.rows[: len(PAPERS) + 1]))
    is_whole = len(steps) == len(PAPERS) and all(row.reference is before for before, row in steps)
    if table.kind != "ablation" or not is_whole:
        return {}
    drawn = {}
    for technique, (before, row) in zip(PAPERS, steps, strict=True):
        has_curves = any(run.curves for run in before.runs) and any(run.curves for run in row.runs)
        if technique.speeds_learning and has_curves:
            drawn[technique.name] = _curves([(f"without {technique.label}", before), (f"with {technique.label}", row)])
    return drawn
