"""The sheets that follow the scores: effects, verdicts, scores by motion, and the speed of learning."""

from collections.abc import Iterator
from itertools import product
from statistics import fmean

from sepconv_lab.report import verdicts
from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.sheets.cells import GAP, effect_cell, interval_cell
from sepconv_lab.report.sheets.sheet import Sheet, with_best
from sepconv_lab.report.statistics import NEGLIGIBLE
from sepconv_lab.report.table import Table, gain


def effects_sheet(table: Table, metric: str) -> Sheet:
    columns = table.columns
    rows = [
        [effect.label, *(effect_cell(effect, column, metric) for column in columns)]
        for effect in table.factorial_effects
    ]
    notes = [
        "A main effect is a technique's gain, averaged over all mixes of the others.",
        "a x b is how much a's gain changes when b is on.",
        "The intervals are not corrected for their number: expect 1 in 20 to exclude zero by chance.",
    ]
    return Sheet(
        f"Effects on {metric_title(metric)}",
        [("", [""]), *((column.label, ["effect"]) for column in columns)],
        rows,
        notes,
    )


def verdict_sheets(table: Table) -> list[Sheet]:
    effects = [effect for effect in table.effects if " x " not in effect.label or not table.factorial_effects]
    intervals = [[effect.interval(column, "psnr") for column in table.columns] for effect in effects]
    known = any(each and each.deviation is not None for line in intervals for each in line)
    if not known or table.kind == "methods" or all(run.is_plateaued for row in table.rows for run in row.scored):
        return []
    rows = [
        [effect.label, *(verdicts.verdict(each) if each else GAP for each in line)]
        for effect, line in zip(effects, intervals, strict=True)
    ]
    notes = [
        f"In dB, at 95%. A step whose whole interval is within {NEGLIGIBLE} of zero is negligible, significant or not.",
        "The seeds named give 80% power, if the gain and its variance are as measured.",
        *([f"Each row as a whole is judged against {table.baseline.label}."] if table.baseline else []),
    ]
    return [Sheet("Verdicts", [("", [""]), *((column.label, ["verdict"]) for column in table.columns)], rows, notes)]


def split_sheets(table: Table) -> Iterator[Sheet]:
    has_gains = any(row.reference for row in table.rows)
    for column in table.columns:
        found = (run.scores(row.ensemble, column).get("splits") for row in table.rows for run in row.counted)
        if not (parts := next(filter(None, found), None)):
            continue
        rows = [[row.label] for row in table.rows if row.scored]
        for (cells, row), part in product(zip(rows, (row for row in table.rows if row.scored), strict=True), parts):
            scores, effect = row.split_by_seed(column, part), gain(row)
            cells.append(f"{fmean(scores.values()):.2f}" if scores else GAP)
            cells += [interval_cell(effect.split_interval(column, part), 2) if effect else ""] * has_gains
        groups = [
            (f"{part} ({_share(each['share'])})", ["PSNR", *["gain"] * has_gains]) for part, each in parts.items()
        ]
        notes = [
            "Motion is in pixels between the inputs, and is estimated. Occluded pixels are in no band of motion.",
            "Each PSNR is of all such pixels in the benchmark, whose share is in brackets. Intervals are over seeds.",
        ]
        sheet = Sheet(f"PSNR by motion and occlusion on {column.label}", [("", [""]), *groups], rows, notes)
        yield with_best(sheet, "psnr", True, len(rows))


def _share(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{share:.0%}"


def learning_sheets(table: Table) -> list[Sheet]:
    rows = verdicts.trained_rows(table)
    if len(rows) < 2 or table.kind == "methods" or not (targets := verdicts.targets(rows)):
        return []
    cells = [[row.label, *(verdicts.steps_to_reach(row.runs, target) for target in targets)] for row in rows]
    notes = ["The first validation at or above that PSNR: the mean over seeds, and their range."]
    return [Sheet("Speed of learning", [("", ["", *(f"steps to {each:.1f} dB" for each in targets)])], cells, notes)]
