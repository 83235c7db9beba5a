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
_OURS, _PAPER = "#0b5cad", "#c2410c"
_MOST_CURVES = 10


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def encoded(figure: Figure, kind: str, dpi: float = 130) -> bytes:
    """With no date, so that the same figure is the same file."""
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi, metadata=undated)
    figure.set_layout_engine("none")  # The next format keeps this layout, which is most of the work.
    return buffer.getvalue()


def figures(table: Table) -> dict[str, bytes]:
    """By file name."""
    maths = {row.label for row in table.rows if isinstance(row.label, MathLabel)}
    with styled():
        drawn = {"gains": _gains(table), "curves": _curves(table.rows), "cost": _cost(table)}
        found = {name: figure for name, figure in (drawn | _beside_the_row_before(table)).items() if figure}
        for text in (each for figure in found.values() for each in (figure.findobj(Text) if maths else ())):
            text.set_parse_math(text.get_text() in maths)
        return {f"{name}.{kind}": encoded(figure, kind) for name, figure in found.items() for kind in FORMATS}


def _short(label: str) -> str:
    return label if isinstance(label, MathLabel) else textwrap.fill(label, 44, max_lines=2, placeholder="...")


def _cost(table: Table) -> Figure | None:
    if not (table.shows_cost and (columns := table.columns)):
        return None
    points = [(row, score, row.costs(columns)) for row in table.rows if (score := row.mean(columns[0], "psnr"))]
    names = [name for name in ("parameters", "GFLOP", "ms") if any(costs.get(name) for *_, costs in points)]
    if not names:
        return None
    figure = Figure((2.5 + 2.8 * len(names), 3.2), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    keys = [Line2D([], [], marker="osD^v"[n % 5], color=f"C{n}", linestyle="") for n in range(len(points))]
    for panel, name in zip(panels, names, strict=True):
        values = [costs[name] for *_, costs in points if costs.get(name)]
        for key, (_, score, costs) in zip(keys, points, strict=True):
            panel.plot(costs.get(name) or math.nan, score, marker=key.get_marker(), color=key.get_color())
        panel.set(xlabel=name + " per frame" * (name != "parameters"))
        if max(values) > 10 * min(values):
            panel.set_xscale("log")
        else:
            panel.set_xlim(0, 1.1 * max(values))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panels[0].set_ylabel(f"PSNR on {columns[0].label}, dB")
    figure.legend(keys, [_short(row.label) for row, *_ in points], loc="outside right center", frameon=False)
    return figure


def _gains(table: Table) -> Figure | None:
    effects, columns = table.effects, table.columns
    intervals = [[effect.interval(column, "psnr") for effect in effects] for column in columns]
    if not any(map(any, intervals)):
        return None
    figure = Figure((3 + 2.8 * len(columns), 1.5 + 0.3 * len(effects)), layout="constrained")
    panels = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    has_published = False
    for panel, column, found in zip(panels, columns, intervals, strict=True):
        panel.axvline(0, color="0.6", linewidth=0.8)
        for place, (effect, interval) in enumerate(zip(effects, found, strict=True)):
            if interval:
                fill = _OURS if interval.excludes_zero else "white"
                panel.errorbar(
                    interval.mean, place, xerr=interval.margin, fmt="o", color=_OURS, markerfacecolor=fill, capsize=3
                )
            if (paper := effect.published(column)) is not None:
                has_published = True
                panel.plot(paper, place + 0.28, "D", color=_PAPER, markersize=3.5)
        pairing = " or ".join(sorted({each.paired_by for each in found if each})) or "seed"
        panel.set(title=column.label, xlabel=f"PSNR gain, dB (95%, by {pairing})", ylim=(len(effects) - 0.4, -0.6))
    panels[0].set_yticks(range(len(effects)), [_short(effect.label) for effect in effects])
    keys = [
        Line2D([], [], marker="o", color=_OURS, label="measured"),
        Line2D([], [], marker="o", color=_OURS, markerfacecolor="white", label="not significant"),
        *[Line2D([], [], marker="D", color=_PAPER, markersize=3.5, linestyle="", label="published")] * has_published,
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curves(rows: list[Row], labels: list[str] | None = None) -> Figure | None:
    """The mean over seeds, in a band from the lowest seed to the highest."""
    named = zip(labels or [row.label for row in rows], rows, strict=True)
    trained = {
        id(row.runs[0]): (label, row)
        for label, row in reversed(list(named))
        if any(run.curves or run.unfinished_points for run in row.runs)
    }
    if not 0 < len(trained) <= _MOST_CURVES:
        return None
    runs = [run for _, row in trained.values() for run in row.runs]
    keys = [{key for point in run.curves.get("points") or run.unfinished_points for key in point} for run in runs]
    on_frames = all("validation/frame_psnr" in each for each in keys if "validation/psnr" in each)
    on_frames &= any("validation/frame_psnr" in each for each in keys)
    figure = Figure((10, 3.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, key, title in zip(
        panels,
        ("train/l1", "validation/frame_psnr" if on_frames else "validation/psnr"),
        ("Training loss (colour L1, smoothed)", f"Validation PSNR on {'whole frames' if on_frames else 'crops'}, dB"),
        strict=True,
    ):
        for index, (_, row) in enumerate(reversed(trained.values())):
            finished = [point for run in row.runs for point in run.curves.get("points", [])]
            changes = sorted(_stages(row.runs))
            _draw(panel, finished, key, changes, f"C{index}", "-")
            for run in row.runs:
                _draw(panel, run.unfinished_points, key, changes, f"C{index}", "--")
        _mark_stages(panel, runs)
        panel.set(title=title, xlabel="step")
    handles = [Line2D([], [], color=f"C{index}") for index in range(len(trained))]
    names = [_short(label) for label, _ in reversed(trained.values())]
    if any(run.unfinished_points for run in runs):
        handles, names = [*handles, Line2D([], [], color="0.4", linestyle="--")], [*names, "unfinished"]
    figure.legend(handles, names, loc="outside right center", frameon=False)
    return figure


def _draw(panel: Axes, points: list[dict[str, float]], key: str, changes: list[int], colour: str, style: str) -> None:
    by_step = defaultdict(list)
    for point in (each for each in points if key in each):
        by_step[point["step"]].append(point[key])
    if not (steps := sorted(by_step)):
        return
    # Small batches make the loss too noisy to read. Smoothing stops where the data changes.
    reach, stage = len(steps) // 20 if key == "train/l1" else 0, functools.partial(bisect.bisect_left, changes)
    low, mean, high = (
        [
            each
            for _, part in groupby(steps, stage)
            for each in _smoothed([reduce(by_step[step]) for step in part], reach)
        ]
        for reduce in (min, fmean, max)
    )
    panel.plot(steps, mean, style, color=colour, linewidth=1.1, marker="." if len(steps) < 3 else "")
    panel.fill_between(steps, low, high, color=colour, alpha=0.12, linewidth=0)


def _stages(runs: list[Run]) -> dict[int, str]:
    """The steps at which the data changes."""
    marks = {run.identity["warm_up"]["steps"]: "motion curriculum ends" for run in runs if "warm_up" in run.identity}
    for run in runs:
        stages = run.identity.get("crop_schedule", ())
        marks |= {round(each["at"] * run.identity["steps"]): f"crops of {each['crop']}" for each in stages}
    return marks


def _mark_stages(panel: Axes, runs: list[Run]) -> None:
    """The loss rises where easy scenes give way to the data, which would otherwise look like a fault."""
    for step, text in (each for each in _stages(runs).items() if each[0] <= panel.get_xlim()[1]):
        panel.axvline(step, color="0.5", linewidth=0.8, linestyle=":")
        place = {"xycoords": panel.get_xaxis_transform(), "xytext": (3, 0), "textcoords": "offset points"}
        panel.annotate(text, (step, 0.02), color="0.4", fontsize=7.5, va="bottom", **place)  # type: ignore[arg-type]


def _smoothed(values: list[float], reach: int) -> list[float]:
    return [fmean(values[max(index - reach, 0) : index + reach + 1]) for index in range(len(values))]


def _beside_the_row_before(table: Table) -> dict[str, Figure | None]:
    """The paper's Figure 4."""
    is_whole = len(table.rows) > len(PAPERS) and all(
        b.reference is a for a, b in pairwise(table.rows[: len(PAPERS) + 1])
    )
    pairs = {each: table.rows[n : n + 2] for n, each in enumerate(PAPERS) if each.speeds_learning}
    return {
        technique.name: _curves(rows, [f"without {technique.label}", f"with {technique.label}"])
        for technique, rows in pairs.items()
        if table.kind == "ablation" and is_whole and all(any(run.curves for run in row.runs) for row in rows)
    }
