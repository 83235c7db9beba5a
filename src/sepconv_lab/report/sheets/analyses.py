"""The sheets that follow the scores: effects, verdicts, scores by motion, and the speed of learning."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.records import Column, Run
from sepconv_lab.report.sheets.cells import GAP, Group, Sheet, effect_cell, interval_cell, with_best
from sepconv_lab.report.statistics import NEGLIGIBLE
from sepconv_lab.report.table import Row, Table, gain
from sepconv_lab.report.verdicts import verdict

_BELOW_THE_WEAKEST = (1.0, 0.25)  # In dB: the scores that the speed of learning is measured to.


def _one_column_each(table: Table, heading: str) -> list[Group]:
    return [("", [""]), *((column.label, [heading]) for column in table.columns)]


def effects_sheet(table: Table, metric: str) -> Sheet:
    columns = table.columns
    rows = []
    for effect in table.factorial_effects:
        rows.append([effect.label, *(effect_cell(effect, column, metric) for column in columns)])
    notes = [
        "A main effect is a technique's gain, averaged over all mixes of the others.",
        "a x b is how much a's gain changes when b is on.",
        "The intervals are not corrected for their number: expect 1 in 20 to exclude zero by chance.",
    ]
    return Sheet(f"Effects on {metric_title(metric)}", _one_column_each(table, "effect"), rows, notes)


def verdict_sheets(table: Table) -> list[Sheet]:
    """Returns a verdict on each gain or main effect, if the variance between seeds is known for any."""
    if table.kind == "methods" or all(run.is_plateaued for run in table.scored_runs):
        return []
    columns = table.columns
    knows_a_variance = False
    rows = []
    for effect in table.effects:
        if table.factorial_effects and " x " in effect.label:
            continue
        cells = [effect.label]
        for column in columns:
            interval = effect.interval(column, "psnr")
            cells.append(verdict(interval) if interval else GAP)
            knows_a_variance |= interval is not None and interval.deviation is not None
        rows.append(cells)
    if not knows_a_variance:
        return []

    notes = [
        f"In dB, at 95%. A step whose whole interval is within {NEGLIGIBLE} of zero is negligible, significant or not.",
        "The seeds named give 80% power, if the gain and its variance are as measured.",
    ]
    if table.baseline:
        notes.append(f"Each row as a whole is judged against {table.baseline.label}.")
    return [Sheet("Verdicts", _one_column_each(table, "verdict"), rows, notes)]


def split_sheets(table: Table) -> Iterator[Sheet]:
    """Yields PSNR by motion and occlusion, for each benchmark that was scored so."""
    names = ["PSNR", "gain"] if table.has_gains else ["PSNR"]
    notes = [
        "Motion is in pixels between the inputs, and is estimated. Occluded pixels are in no band of motion.",
        "Each PSNR is of all such pixels in the benchmark, whose share is in brackets. Intervals are over seeds.",
    ]
    for column in table.columns:
        parts = _parts_of(table, column)
        if not parts:
            continue
        groups: list[Group] = [("", [""])]
        for name, part in parts.items():
            share = "under 1%" if part["share"] < 0.01 else f"{part['share']:.0%}"
            groups.append((f"{name} ({share})", names))
        rows = []
        for row in table.scored_rows:
            rows.append([row.label])
            for name in parts:
                rows[-1] += _split_cells(row, column, name)[: len(names)]
        sheet = Sheet(f"PSNR by motion and occlusion on {column.label}", groups, rows, notes)
        yield with_best(sheet, "psnr", True, len(rows))


def _parts_of(table: Table, column: Column) -> dict[str, Any]:
    for row in table.rows:
        for entry in row.entries(column).values():
            if entry.get("splits"):
                return entry["splits"]
    return {}


def _split_cells(row: Row, column: Column, part: str) -> list[str]:
    scores = row.split_by_seed(column, part)
    score = f"{fmean(scores.values()):.2f}" if scores else GAP
    effect = gain(row)
    if effect is None:
        return [score, ""]
    return [score, interval_cell(effect.split_interval(column, part), 2)]


def learning_sheets(table: Table) -> list[Sheet]:
    """Returns the steps that each training took to reach scores that all of them end above."""
    trainings: dict[int, Row] = {}  # An ensemble's row shares its runs with another.
    final_scores = []
    for row in table.rows:
        if any(run.validation for run in row.runs):
            trainings[id(row.runs[0])] = trainings.pop(id(row.runs[0]), row)
        finals = [run.validation[-1][1] for run in row.runs if run.validation and not run.is_plateaued]
        if finals:
            final_scores.append(fmean(finals))
    if len(trainings) < 2 or table.kind == "methods" or not final_scores:
        return []

    headings = [""]
    rows = [[row.label] for row in trainings.values()]
    for margin in _BELOW_THE_WEAKEST:
        target = math.floor(10 * (min(final_scores) - margin)) / 10
        headings.append(f"steps to {target:.1f} dB")
        for cells, row in zip(rows, trainings.values(), strict=True):
            cells.append(_steps_to_reach(row.runs, target))
    notes = ["The first validation at or above that PSNR: the mean over seeds, and their range."]
    return [Sheet("Speed of learning", [("", headings)], rows, notes)]


def _steps_to_reach(runs: list[Run], target: float) -> str:
    """Returns the mean and the range over seeds. Runs that plateaued count, since being slow is what is measured."""
    steps = [run.steps_to_reach(target) for run in runs if run.validation]
    reached = [step for step in steps if step is not None]
    if not reached:
        return "never"
    cell = f"{fmean(reached):,.0f}"
    if min(reached) < max(reached):
        cell += f" ({min(reached):,} to {max(reached):,})"
    if len(reached) < len(steps):
        cell += f"; never in {len(steps) - len(reached)} of {len(steps)}"
    return cell
