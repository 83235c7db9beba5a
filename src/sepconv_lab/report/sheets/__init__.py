"""Tables as rows of plain text, which every format then escapes in its own way."""

from sepconv_lab.report.sheets import analyses, costs, scores
from sepconv_lab.report.sheets.cells import GAP, Sheet, with_best
from sepconv_lab.report.table import Table

__all__ = ["GAP", "Sheet", "sheets"]


def sheets(table: Table) -> list[Sheet]:
    """Returns a sheet for each metric, PSNR first, and then the analyses."""
    found = []
    for metric, is_higher_better in table.metrics.items():
        measured = len(table.rows)
        if table.kind == "methods":
            sheet = scores.methods_sheet(table, metric)
            measured //= 2  # A method and its ensemble share a line.
        elif table.kind == "search":
            sheet = scores.search_sheet(table, metric)
        else:
            sheet = scores.steps_sheet(table, metric)
        sheet = with_best(sheet, metric, is_higher_better, measured)
        if table.shows_cost:
            sheet = costs.with_cost(sheet, table)
        found.append(sheet)
        if table.factorial_effects:
            found.append(analyses.effects_sheet(table, metric))
        if metric == "psnr":
            found += analyses.verdict_sheets(table)
    return [*found, *analyses.split_sheets(table), *analyses.learning_sheets(table), costs.cost_sheet(table)]
