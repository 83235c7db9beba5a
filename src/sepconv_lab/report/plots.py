"""Gains with their error bars, and loss curves, as PNG."""

import io
import warnings
from collections import defaultdict
from statistics import fmean

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sepconv_lab.report.designs import PAPERS
from sepconv_lab.report.table import Row, Table

_STYLE = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_OURS, _PAPER = "#0b5cad", "#c2410c"
_MOST_CURVES = 10


def figures(table: Table) -> dict[str, bytes]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn = {"gains": _gains(table), "curves": _curves(table.rows), **_beside_the_row_before(table)}
        return {name: _png(figure) for name, figure in drawn.items() if figure}


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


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
    panels[0].set_yticks(range(len(effects)), [effect.label[:48] for effect in effects])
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
        id(row.runs[0]): (label, row) for label, row in reversed(list(named)) if any(run.curves for run in row.runs)
    }
    if not 0 < len(trained) <= _MOST_CURVES:
        return None
    on_frames = all(run.validation_key.endswith("frame_psnr") for row in rows for run in row.runs if run.validation)
    figure = Figure((10, 3.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, key, title in zip(
        panels,
        ("train/l1", "validation/frame_psnr" if on_frames else "validation/psnr"),
        ("Training loss (colour L1, smoothed)", f"Validation PSNR on {'whole frames' if on_frames else 'crops'}, dB"),
        strict=True,
    ):
        for index, (label, row) in enumerate(reversed(trained.values())):
            by_step = defaultdict(list)
            for point in (point for run in row.runs for point in run.curves.get("points", []) if key in point):
                by_step[point["step"]].append(point[key])
            steps = sorted(by_step)
            reach = len(steps) // 20 if key == "train/l1" else 0  # Small batches make the loss too noisy to read.
            low, mean, high = (
                _smoothed([reduce(by_step[step]) for step in steps], reach) for reduce in (min, fmean, max)
            )
            panel.plot(
                steps,
                mean,
                color=f"C{index}",
                linewidth=1.1,
                marker="." if len(steps) < 3 else "",
                label=label[:40] if key == "train/l1" else None,
            )
            panel.fill_between(steps, low, high, color=f"C{index}", alpha=0.12, linewidth=0)
        panel.set(title=title, xlabel="step")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _smoothed(values: list[float], reach: int) -> list[float]:
    return [fmean(values[max(index - reach, 0) : index + reach + 1]) for index in range(len(values))]


def _beside_the_row_before(table: Table) -> dict[str, Figure | None]:
    """The paper's Figure 4."""
    pairs = {each: table.rows[n : n + 2] for n, each in enumerate(PAPERS) if each.speeds_learning}
    return {
        technique.name: _curves(rows, [f"without {technique.label}", f"with {technique.label}"])
        for technique, rows in pairs.items()
        if table.kind == "ablation" and all(any(run.curves for run in row.runs) for row in rows)
    }
