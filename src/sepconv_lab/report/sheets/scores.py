"""Each kind of table's main sheet, which has a score for each row and benchmark."""

from dataclasses import replace

from sepconv_lab.checkpoints.released import how_to_get, releases
from sepconv_lab.report import published
from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.records import Column
from sepconv_lab.report.sheets.cells import GAP, digits_of, effect_cell, paper_cell, score_cell, seeds_cell
from sepconv_lab.report.sheets.notes import footnotes
from sepconv_lab.report.sheets.sheet import Sheet
from sepconv_lab.report.table import Row, Table, gain


def steps_sheet(table: Table, metric: str) -> Sheet:
    columns, has_gains = table.columns, any(row.reference for row in table.rows)
    with_paper = [
        column for column in columns if metric == "psnr" and column.complete and column.name in table.rows[0].published
    ]
    groups = [
        (column.label, [metric_title(metric), *["gain"] * has_gains, *["published"] * (column in with_paper)])
        for column in columns
    ]
    rows = []
    for row in table.rows:
        rows.append(cells := [row.label, seeds_cell(row)])
        for column in columns:
            cells += [score_cell(row, column, metric), *[effect_cell(gain(row), column, metric)] * has_gains]
            cells += [paper_cell(row, column)] if column in with_paper else []
    rows += _blending(table, metric, groups)
    return Sheet(metric_title(metric), [("", ["", "seeds"]), *groups], rows, footnotes(table, metric, bool(with_paper)))


def search_sheet(table: Table, metric: str) -> Sheet:
    columns, has_gains = table.columns, table.baseline is not None
    groups = [(column.label, [metric_title(metric), *["gain"] * has_gains]) for column in columns]
    scores = sorted({row.validation for row in table.rows if row.validation is not None}, reverse=True)
    rows = []
    for row in table.rows:
        rows.append(cells := [row.label, seeds_cell(row)])
        cells += (
            [GAP] * 2 if row.validation is None else [f"{row.validation:.2f}", str(scores.index(row.validation) + 1)]
        )
        for column in columns:
            cells += [score_cell(row, column, metric), *[effect_cell(gain(row), column, metric)] * has_gains]
    rows += [[*cells[:2], "", "", *cells[2:]] for cells in _blending(table, metric, groups)]
    on_frames = any("validation_frames" in run.validation_set for row in table.rows for run in row.runs)
    samples = "whole frames" if on_frames else "crops"
    notes = [
        f"Ranked by PSNR on {samples} of the validation set. Choosing by a benchmark would spoil it as a test.",
        table.warning,
    ]
    groups = [("", ["", "seeds"]), ("validation", ["PSNR", "rank"]), *groups]
    return Sheet(
        metric_title(metric),
        groups,
        rows,
        [*filter(None, notes), *(footnotes(table, metric, False) if columns else [])],
    )


def methods_sheet(table: Table, metric: str) -> Sheet:
    columns, singles, ensembles = table.columns, table.rows[::2], table.rows[1::2]

    def ranked(row: Row, rivals: list[Row], column: Column) -> str:
        if (own := row.mean(column, metric)) is None:
            return score_cell(row, column, metric)
        others = [score for rival in rivals if (score := rival.mean(column, metric)) is not None]
        better = sum(score > own if table.metrics[metric] else score < own for score in others)
        return f"{score_cell(row, column, metric)} #{1 + better}"

    def paper(scores: published.Published, column: Column) -> str:
        if not column.complete or column.name not in scores:
            return ""
        return "OOM" if scores[column.name] is None else f"{scores[column.name]:.2f}"

    names = [metric_title(metric), "mean of 8", "gain"][: 3 if any(row.scored for row in ensembles) else 1]
    rows = []
    for single, ensemble in zip(singles, ensembles, strict=True):
        rows.append(cells := [single.label, seeds_cell(single)])
        for column in columns:
            scores = ranked(single, singles, column), ranked(ensemble, ensembles, column)
            cells += [*scores, effect_cell(gain(ensemble), column, metric)][: len(names)]
    rows += _blending(table, metric, [(column.label, names) for column in columns])
    shows_published = metric == "psnr" and any(paper(published.ABLATION["baseline"], column) for column in columns)
    for name, (alone, of_eight) in published.METHODS.items() if shows_published else ():
        rows.append(cells := [f"{name} (published)", ""])
        for column in columns:
            cells += [paper(alone, column), paper(of_eight, column), ""][: len(names)]
    shown = table if len(names) > 1 else replace(table, rows=singles)
    notes = ["#: rank among the methods measured here.", *footnotes(shown, metric, shows_published)]
    measured = {row.label for row in singles if row.scored}
    for name, release in releases().items() if shows_published else ():
        if release.title in published.METHODS and name not in measured:
            notes.append(f"{release.title} has not been measured here: {how_to_get(name, '$SEPCONV_LAB_CACHE')}.")
    return Sheet(
        metric_title(metric), [("", ["", "seeds"]), *((column.label, names) for column in columns)], rows, notes
    )


def _blending(table: Table, metric: str, groups: list[tuple[str, list[str]]]) -> list[list[str]]:
    """The row that every other is read against, unless the table has it as a method."""
    scores = [table.blending(column, metric) for column in table.columns]
    if all(score is None for score in scores) or any(row.label == "blend" for row in table.rows):
        return []
    cells = ["blending the frames", ""]
    for score, (_, names) in zip(scores, groups, strict=True):
        cells += [GAP if score is None else f"{score:.{digits_of(metric)}f}", *[""] * (len(names) - 1)]
    return [cells]
