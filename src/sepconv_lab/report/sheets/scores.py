"""Each kind of table's main sheet, which has a score for each row and benchmark."""

from dataclasses import replace

from sepconv_lab.checkpoints.released import how_to_get, releases
from sepconv_lab.report import published
from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.records import Column
from sepconv_lab.report.sheets.cells import (
    GAP,
    Group,
    Sheet,
    digits_of,
    effect_cell,
    number_cell,
    paper_cell,
    score_cell,
    seeds_cell,
)
from sepconv_lab.report.sheets.notes import footnotes
from sepconv_lab.report.table import Row, Table, gain

_FIRST_COLUMNS: Group = ("", ["", "seeds"])


def steps_sheet(table: Table, metric: str) -> Sheet:
    """Returns the rows with their gains, and the paper's figures beside them where it has any."""
    groups: list[Group] = []
    rows = [[row.label, seeds_cell(row)] for row in table.rows]
    shows_published = False
    for column in table.columns:
        with_paper = metric == "psnr" and column.complete and column.name in table.rows[0].published
        shows_published |= with_paper
        groups.append(_add_benchmark(rows, table, column, metric, with_paper))
    rows += _blending(table, metric, groups)
    return Sheet(metric_title(metric), [_FIRST_COLUMNS, *groups], rows, footnotes(table, metric, shows_published))


def _add_benchmark(rows: list[list[str]], table: Table, column: Column, metric: str, with_paper: bool = False) -> Group:
    """Appends one benchmark's cells to each row, and returns their headings."""
    names = [metric_title(metric)]
    if table.has_gains:
        names.append("gain")
    if with_paper:
        names.append("published")
    for cells, row in zip(rows, table.rows, strict=True):
        cells.append(score_cell(row, column, metric))
        if "gain" in names:
            cells.append(effect_cell(gain(row), column, metric))
        if with_paper:
            cells.append(paper_cell(row, column))
    return column.label, names


def search_sheet(table: Table, metric: str) -> Sheet:
    """Returns the rows with their validation scores and ranks."""
    scores = sorted({row.validation for row in table.rows if row.validation is not None}, reverse=True)
    rows = []
    for row in table.rows:
        rank = GAP if row.validation is None else str(scores.index(row.validation) + 1)
        rows.append([row.label, seeds_cell(row), number_cell(row.validation, ".2f"), rank])
    groups = [_add_benchmark(rows, table, column, metric) for column in table.columns]
    for cells in _blending(table, metric, groups):
        rows.append([*cells[:2], "", "", *cells[2:]])

    on_frames = any("validation_frames" in run.validation_set for run in table.runs)
    samples = "whole frames" if on_frames else "crops"
    notes = [f"Ranked by PSNR on {samples} of the validation set. Choosing by a benchmark would spoil it as a test."]
    if table.warning:
        notes.append(table.warning)
    if groups:
        notes += footnotes(table, metric, shows_published=False)
    return Sheet(metric_title(metric), [_FIRST_COLUMNS, ("validation", ["PSNR", "rank"]), *groups], rows, notes)


def methods_sheet(table: Table, metric: str) -> Sheet:
    """Returns a line for each method, with its ensemble beside it, and then the paper's lines."""
    columns = table.columns
    singles = table.rows[::2]
    ensembles = table.rows[1::2]
    has_ensembles = any(row.scored for row in ensembles)
    names = [metric_title(metric)]
    if has_ensembles:
        names += ["mean of 8", "gain"]
    groups = [(column.label, names) for column in columns]

    is_higher_better = table.metrics[metric]
    rows = []
    for single, ensemble in zip(singles, ensembles, strict=True):
        cells = [single.label, seeds_cell(single)]
        for column in columns:
            cells.append(_ranked_cell(single, singles, column, metric, is_higher_better))
            if has_ensembles:
                cells.append(_ranked_cell(ensemble, ensembles, column, metric, is_higher_better))
                cells.append(effect_cell(gain(ensemble), column, metric))
        rows.append(cells)
    rows += _blending(table, metric, groups)

    in_the_paper = any(_published_cell(published.ABLATION["baseline"], column) for column in columns)
    shows_published = metric == "psnr" and in_the_paper
    shown = table if has_ensembles else replace(table, rows=singles)
    notes = ["#: rank among the methods measured here.", *footnotes(shown, metric, shows_published)]
    if shows_published:
        rows += _published_rows(columns, has_ensembles)
        notes += _unmeasured_notes(singles)
    return Sheet(metric_title(metric), [_FIRST_COLUMNS, *groups], rows, notes)


def _ranked_cell(row: Row, rivals: list[Row], column: Column, metric: str, is_higher_better: bool) -> str:
    own = row.mean(column, metric)
    if own is None:
        return score_cell(row, column, metric)
    rank = 1
    for rival in rivals:
        score = rival.mean(column, metric)
        if score is not None and score != own and (score > own) == is_higher_better:
            rank += 1
    return f"{score_cell(row, column, metric)} #{rank}"


def _published_rows(columns: list[Column], has_ensembles: bool) -> list[list[str]]:
    rows = []
    for name, (alone, of_eight) in published.METHODS.items():
        cells = [f"{name} (published)", ""]
        for column in columns:
            cells.append(_published_cell(alone, column))
            if has_ensembles:
                cells += [_published_cell(of_eight, column), ""]
        rows.append(cells)
    return rows


def _published_cell(scores: published.Published, column: Column) -> str:
    if not column.complete or column.name not in scores:
        return ""
    return "OOM" if scores[column.name] is None else f"{scores[column.name]:.2f}"


def _unmeasured_notes(rows: list[Row]) -> list[str]:
    measured = {row.label for row in rows if row.scored}
    notes = []
    for name, release in releases().items():
        if release.title in published.METHODS and name not in measured:
            notes.append(f"{release.title} has not been measured here: {how_to_get(name, '$SEPCONV_LAB_CACHE')}.")
    return notes


def _blending(table: Table, metric: str, groups: list[Group]) -> list[list[str]]:
    """Returns the row that every other is read against, unless the table has it as a method."""
    scores = [table.blending(column, metric) for column in table.columns]
    if set(scores) <= {None} or any(row.label == "blend" for row in table.rows):
        return []
    cells = ["blending the frames", ""]
    for score, (_, names) in zip(scores, groups, strict=True):
        cells.append(number_cell(score, f".{digits_of(metric)}f"))
        cells += [""] * (len(names) - 1)
    return [cells]
