"""Tables as rows of plain text, which every format then escapes in its own way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product, zip_longest
from statistics import fmean

from sepconv_lab.checkpoints.released import how_to_get, releases
from sepconv_lab.report import published, verdicts
from sepconv_lab.report.records import Column
from sepconv_lab.report.statistics import NEGLIGIBLE, Interval
from sepconv_lab.report.table import Effect, Row, Table, gain

GAP = "-"
_COSTS = {"parameters": ",.0f", "GFLOP": ",.1f", "ms": ",.0f", "MB": ",.0f"}


@dataclass(frozen=True)
class Sheet:
    title: str
    groups: list[tuple[str, list[str]]]  # Headings: a benchmark or "", and the columns under it.
    rows: list[list[str]]
    notes: list[str]
    best: frozenset[tuple[int, int]] = frozenset()  # The row and column of each best score.

    @property
    def headings(self) -> list[str]:
        return [
            f"{group} {name}" if group and not index else name
            for group, names in self.groups
            for index, name in enumerate(names)
        ]


def _with_best(sheet: Sheet, metric: str, is_higher_better: bool, measured: int) -> Sheet:
    """In each column of scores, among the first `measured` rows, as they are rounded."""
    best, names = set[tuple[int, int]](), [(group, name) for group, names in sheet.groups for name in names]
    for index, (group, name) in enumerate(names):
        if name in (metric.upper(), "mean of 8") and group != "validation":
            cells = {number: row[index].partition(" ")[0] for number, row in enumerate(sheet.rows[:measured])}
            scores = {number: float(each) for number, each in cells.items() if each[-1:].isdigit()}
            top = (max if is_higher_better else min)(scores.values(), default=None)
            best |= {(number, index) for number, score in scores.items() if score == top and len(scores) > 1}
    return replace(sheet, best=frozenset(best))


def _digits(metric: str) -> int:
    return 2 if metric.endswith("psnr") or metric in ("ie", "mae") else 4


def _score(row: Row, column: Column, metric: str) -> str:
    value = row.mean(column, metric)
    if value is None:
        return "OOM" if row.out_of_memory(column) else "plateau" if row.left_out else GAP
    seeds = len(row.by_seed(column, metric))
    marks = " ‡" * _saw_neighbours(row, column) + f" (n={seeds})" * (seeds != len(row.scored))
    return f"{value:.{_digits(metric)}f}{marks}"


def _saw_neighbours(row: Row, column: Column) -> bool:
    return any("frames_seen" in run.scores(row.ensemble, column) for run in row.scored)


def _interval(effect: Effect | None, column: Column, metric: str) -> str:
    return (
        _written(effect.interval(column, metric), _digits(metric)) + _shared_seeds(effect, column, metric)
        if effect
        else ""
    )


def _written(interval: Interval | None, digits: int) -> str:
    if interval is None:
        return GAP
    is_tested = interval.margin is not None or interval.paired_by == "image"
    margin = "" if interval.margin is None else f" ± {interval.margin:.{digits}f}"
    return (
        f"{round(interval.mean, digits) + 0.0:+.{digits}f}{margin}"  # Adding zero drops the sign of -0.
        + {"image": " †", "run": " §"}.get(interval.paired_by, "")
        + " ns" * (is_tested and not interval.excludes_zero)
    )


def _shared_seeds(effect: Effect | None, column: Column, metric: str) -> str:
    """Where rows have different seeds, a gain is not the difference of their means."""
    seeds = list(map(set, effect.scores(lambda row: row.by_seed(column, metric)).values())) if effect else [set()]
    shared = set.intersection(*seeds)
    return f" (n={len(shared)})" if shared and any(each != seeds[0] for each in seeds) else ""


def _paper(row: Row, column: Column) -> str:
    if column.name not in row.published:
        return ""
    step = effect.published(column) if (effect := gain(row)) else None
    return f"{row.published[column.name]:.2f}" + ("" if step is None else f" ({step:+.2f})")


def _seeds(row: Row) -> str:
    if row.left_out:
        return f"{len(row.scored)} (+{len(row.left_out)} plateaued)"
    stuck = sum(run.is_plateaued for run in row.scored)
    return f"{len(row.scored)} ({stuck} plateaued)" if stuck else str(len(row.scored))


def _plateau_notes(table: Table, metric: str) -> list[str]:
    notes = []
    for row in table.rows:
        for run in row.left_out:
            found = ((column, run.scores(row.ensemble, column)) for column in table.columns)
            scores = ", ".join(
                f"{column.label} {each[metric]:.{_digits(metric)}f}" for column, each in found if metric in each
            )
            notes.append(f"Plateaued, and left out of means and gains: {row.label}, seed {run.seed} ({scores}).")
    counted = [run for row in table.rows for run in row.scored if run.trained]
    if counted and all(run.is_plateaued for run in counted):
        notes.append(
            "All runs plateaued: none has learnt motion, so their differences say nothing about the techniques."
        )
    elif any(run.is_plateaued for run in counted):
        notes.append("A run that plateaued has not learnt motion. Such runs count in this table.")
    return notes


def _blending(table: Table, metric: str, groups: list[tuple[str, list[str]]]) -> list[list[str]]:
    """The row that every other is read against, unless the table has it as a method."""
    scores = [table.blending(column, metric) for column in table.columns]
    if all(score is None for score in scores) or any(row.label == "blend" for row in table.rows):
        return []
    cells = ["blending the frames", ""]
    for score, (_, names) in zip(scores, groups, strict=True):
        cells += [GAP if score is None else f"{score:.{_digits(metric)}f}", *[""] * (len(names) - 1)]
    return [cells]


def _references(table: Table) -> list[str]:
    """What each gain is measured from."""
    pairs = [(row, before) for row, before in zip(table.rows, [None, *table.rows], strict=False) if row.reference]
    references = {row.reference.label for row, _ in pairs if row.reference}
    if len(references) == 1:
        return [f"Each gain is over {references.pop()}."]
    others = [
        f"{row.label} is over {row.reference.label}"
        for row, before in pairs
        if row.reference and row.reference is not before
    ]
    if not pairs or table.kind == "methods":
        return []
    return ["Each gain is over the row above" + (f", except that {'; '.join(others)}." if others else ".")]


def _notes(table: Table, metric: str, shows_published: bool) -> list[str]:
    intervals: list[Interval] = [
        each for effect in table.effects for column in table.columns if (each := effect.interval(column, metric))
    ]
    notes = []
    if intervals:
        notes.append("± is a 95% interval, paired by seed unless marked. ns: not significant.")
    if any(each.paired_by == "image" for each in intervals):
        notes.append("†: one seed, so paired by test image. It does not show how much another training would differ.")
    if any(each.paired_by == "run" for each in intervals):
        notes.append("§: the variance is estimated from the interactions of three or more techniques.")
    if any(_saw_neighbours(row, column) for row in table.rows for column in table.columns):
        notes.append("‡: saw four frames, the pair and its neighbours, where the sequence had them. The rest saw two.")
    if any(_shared_seeds(effect, column, metric) for effect in table.effects for column in table.columns):
        notes.append("(n=): the seeds that a score is over, or that the rows of a gain share.")
    notes += _references(table)
    notes += [*table.notes, *_plateau_notes(table, metric)]
    if not table.metrics[metric]:
        notes.append(f"Lower {metric.upper()} is better, so a gain below zero is an improvement.")
    if not all(row.scored or row.left_out for row in table.rows):
        notes.append(f"{GAP}: not run, not finished, or failed.")
    if not all(column.complete or column.count is None for column in table.columns):
        notes.append("A benchmark with samples missing is not the published benchmark.")
    if shows_published:
        notes.append(" ".join(filter(None, ["Published: by Niklaus, Mai and Wang, not measured here.", table.warning])))
    return notes


def _steps(table: Table, metric: str) -> Sheet:
    columns, has_gains = table.columns, any(row.reference for row in table.rows)
    with_paper = [
        column for column in columns if metric == "psnr" and column.complete and column.name in table.rows[0].published
    ]
    groups = [
        (column.label, [metric.upper(), *["gain"] * has_gains, *["published"] * (column in with_paper)])
        for column in columns
    ]
    rows = []
    for row in table.rows:
        rows.append(cells := [row.label, _seeds(row)])
        for column in columns:
            cells += [_score(row, column, metric), *[_interval(gain(row), column, metric)] * has_gains]
            cells += [_paper(row, column)] if column in with_paper else []
    rows += _blending(table, metric, groups)
    return Sheet(metric.upper(), [("", ["", "seeds"]), *groups], rows, _notes(table, metric, bool(with_paper)))


def _search(table: Table, metric: str) -> Sheet:
    columns, has_gains = table.columns, table.baseline is not None
    groups = [(column.label, [metric.upper(), *["gain"] * has_gains]) for column in columns]
    scores = sorted({row.validation for row in table.rows if row.validation is not None}, reverse=True)
    rows = []
    for row in table.rows:
        rows.append(cells := [row.label, _seeds(row) if row.scored else str(sum(bool(run.curves) for run in row.runs))])
        cells += (
            [GAP] * 2 if row.validation is None else [f"{row.validation:.2f}", str(scores.index(row.validation) + 1)]
        )
        for column in columns:
            cells += [_score(row, column, metric), *[_interval(gain(row), column, metric)] * has_gains]
    rows += [[*cells[:2], "", "", *cells[2:]] for cells in _blending(table, metric, groups)]
    on_frames = any("validation_frames" in run.validation_set for row in table.rows for run in row.runs)
    samples = "whole frames" if on_frames else "crops"
    notes = [
        f"Ranked by PSNR on {samples} of the validation set. Choosing by a benchmark would spoil it as a test.",
        table.warning,
    ]
    groups = [("", ["", "seeds"]), ("validation", ["PSNR", "rank"]), *groups]
    return Sheet(
        metric.upper(), groups, rows, [*filter(None, notes), *(_notes(table, metric, False) if columns else [])]
    )


def _methods(table: Table, metric: str) -> Sheet:
    columns, singles, ensembles = table.columns, table.rows[::2], table.rows[1::2]

    def ranked(row: Row, rivals: list[Row], column: Column) -> str:
        if (own := row.mean(column, metric)) is None:
            return _score(row, column, metric)
        others = [score for rival in rivals if (score := rival.mean(column, metric)) is not None]
        better = sum(score > own if table.metrics[metric] else score < own for score in others)
        return f"{_score(row, column, metric)} #{1 + better}"

    def paper(scores: published.Published, column: Column) -> str:
        if not column.complete or column.name not in scores:
            return ""
        return "OOM" if scores[column.name] is None else f"{scores[column.name]:.2f}"

    names = [metric.upper(), "mean of 8", "gain"][: 3 if any(row.scored for row in ensembles) else 1]
    rows = []
    for single, ensemble in zip(singles, ensembles, strict=True):
        rows.append(cells := [single.label, _seeds(single)])
        for column in columns:
            scores = ranked(single, singles, column), ranked(ensemble, ensembles, column)
            cells += [*scores, _interval(gain(ensemble), column, metric)][: len(names)]
    rows += _blending(table, metric, [(column.label, names) for column in columns])
    shows_published = metric == "psnr" and any(paper(published.ABLATION["baseline"], column) for column in columns)
    for name, (alone, of_eight) in published.METHODS.items() if shows_published else ():
        rows.append(cells := [f"{name} (published)", ""])
        for column in columns:
            cells += [paper(alone, column), paper(of_eight, column), ""][: len(names)]
    shown = table if len(names) > 1 else replace(table, rows=singles)
    notes = ["#: rank among the methods measured here.", *_notes(shown, metric, shows_published)]
    measured = {row.label for row in singles if row.scored}
    for name, release in releases().items() if shows_published else ():
        if release.title in published.METHODS and name not in measured:
            notes.append(f"{release.title} has not been measured here: {how_to_get(name, '$SEPCONV_LAB_CACHE')}.")
    return Sheet(metric.upper(), [("", ["", "seeds"]), *((column.label, names) for column in columns)], rows, notes)


def _effects(table: Table, metric: str) -> Sheet:
    columns = table.columns
    rows = [
        [effect.label, *(_interval(effect, column, metric) for column in columns)] for effect in table.factorial_effects
    ]
    notes = [
        "A main effect is a technique's gain, averaged over all mixes of the others.",
        "a x b is how much a's gain changes when b is on.",
        "The intervals are not corrected for their number: expect 1 in 20 to exclude zero by chance.",
    ]
    return Sheet(
        f"Effects on {metric.upper()}", [("", [""]), *((column.label, ["effect"]) for column in columns)], rows, notes
    )


def _splits(table: Table) -> Iterator[Sheet]:
    has_gains = any(row.reference for row in table.rows)
    for column in table.columns:
        found = (run.scores(row.ensemble, column).get("splits") for row in table.rows for run in row.counted)
        if not (parts := next(filter(None, found), None)):
            continue
        rows = [[row.label] for row in table.rows if row.scored]
        for (cells, row), part in product(zip(rows, (row for row in table.rows if row.scored), strict=True), parts):
            scores, effect = row.split_by_seed(column, part), gain(row)
            cells.append(f"{fmean(scores.values()):.2f}" if scores else GAP)
            cells += [_written(effect.split_interval(column, part), 2) if effect else ""] * has_gains
        groups = [
            (f"{part} ({_share(each['share'])})", ["PSNR", *["gain"] * has_gains]) for part, each in parts.items()
        ]
        notes = [
            "Motion is in pixels between the inputs, and is estimated. Occluded pixels are in no band of motion.",
            "Each PSNR is of all such pixels in the benchmark, whose share is in brackets. Intervals are over seeds.",
        ]
        sheet = Sheet(f"PSNR by motion and occlusion on {column.label}", [("", [""]), *groups], rows, notes)
        yield _with_best(sheet, "psnr", True, len(rows))


def _share(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{share:.0%}"


def _with_cost(sheet: Sheet, table: Table) -> Sheet:
    """Its first rows are the table's."""
    names = {name: form for name, form in _COSTS.items() if any(name in row.costs(table.columns) for row in table.rows)}
    costs = [row.costs(table.columns) for row in table.rows]
    added = [[format(each[name], form) if name in each else GAP for name, form in names.items()] for each in costs]
    rows = [[*cells, *more] for cells, more in zip_longest(sheet.rows, added, fillvalue=[""] * len(names))]
    size = next((row.profile["size"] for row in table.rows if row.profile), None)
    where = f"at {size}" if size else f"on {table.columns[0].label}" if "ms" in names else ""
    return replace(sheet, groups=[*sheet.groups, (f"cost {where}".strip(), list(names))], rows=rows) if names else sheet


def _verdicts(table: Table) -> list[Sheet]:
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
        f"In dB, at 95%. A gain whose whole interval is below {NEGLIGIBLE} is negligible, even if it is significant.",
        "The seeds named give 80% power, if the gain and its variance are as measured.",
        *([f"Each row as a whole is judged against {table.baseline.label}."] if table.baseline else []),
    ]
    return [Sheet("Verdicts", [("", [""]), *((column.label, ["verdict"]) for column in table.columns)], rows, notes)]


def _learning(table: Table) -> list[Sheet]:
    rows = verdicts.trained_rows(table)
    if len(rows) < 2 or table.kind == "methods" or not (targets := verdicts.targets(rows)):
        return []
    cells = [[row.label, *(verdicts.steps_to_reach(row.runs, target) for target in targets)] for row in rows]
    notes = ["The first validation at or above that PSNR: the mean over seeds, and their range."]
    return [Sheet("Speed of learning", [("", ["", *(f"steps to {each:.1f} dB" for each in targets)])], cells, notes)]


def _costs(table: Table) -> Sheet:
    def mean_of(row: Row, key: str, form: str) -> str:
        return GAP if (value := row.cost(key)) is None else format(value, form)

    columns, rows = table.columns, []
    for row in (row for row in table.rows if row.scored):
        times = [
            GAP if (seconds := row.mean(column, "seconds_per_frame")) is None else f"{1000 * seconds:,.0f}"
            for column in columns
        ]
        rows.append([row.label, mean_of(row, "parameters", ",.0f"), mean_of(row, "training_seconds", ",.0f"), *times])
    if all(cell == GAP for cells in rows for cell in cells[2:]):  # Published records have no timings.
        return Sheet("Cost", [("", ["", "parameters"])], [cells[:2] for cells in rows], [])
    machines = {
        run.results[row.ensemble]["hardware"]["device"]
        + ": "
        + run.results[row.ensemble]["hardware"]["cpu"]
        + f", {verdicts.plural(run.results[row.ensemble]['hardware']['threads'], 'thread')}"
        for row in table.rows
        for run in row.scored
    }
    groups = [("", ["", "parameters", "training, s"]), *((column.label, ["ms per frame"]) for column in columns)]
    return Sheet(
        "Cost",
        groups,
        rows,
        [f"Wall time on {'; '.join(sorted(machines))}, with whatever else ran there."] if machines else [],
    )


def sheets(table: Table) -> list[Sheet]:
    """PSNR first."""
    found = []
    for metric, is_higher_better in table.metrics.items():
        sheet = {"methods": _methods, "search": _search}.get(table.kind, _steps)(table, metric)
        sheet = _with_best(sheet, metric, is_higher_better, len(table.rows) // (2 if table.kind == "methods" else 1))
        found.append(_with_cost(sheet, table) if table.shows_cost else sheet)
        found += [_effects(table, metric)] if table.factorial_effects else []
        found += _verdicts(table) if metric == "psnr" else []
    return [*found, *_splits(table), *_learning(table), _costs(table)]
