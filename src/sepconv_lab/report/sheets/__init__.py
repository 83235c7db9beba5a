"""Tables as rows of plain text, which every format then escapes in its own way."""

from sepconv_lab.report.sheets.analyses import effects_sheet, learning_sheets, split_sheets, verdict_sheets
from sepconv_lab.report.sheets.cells import GAP
from sepconv_lab.report.sheets.costs import cost_sheet, with_cost
from sepconv_lab.report.sheets.scores import methods_sheet, search_sheet, steps_sheet
from sepconv_lab.report.sheets.sheet import Sheet, with_best
from sepconv_lab.report.table import Table

__all__ = ["GAP", "Sheet", "sheets"]


def sheets(table: Table) -> list[Sheet]:
    """PSNR first."""
    found = []
    for metric, is_higher_better in table.metrics.items():
        sheet = {"methods": methods_sheet, "search": search_sheet}.get(table.kind, steps_sheet)(table, metric)
        sheet = with_best(sheet, metric, is_higher_better, len(table.rows) // (2 if table.kind == "methods" else 1))
        found.append(with_cost(sheet, table) if table.shows_cost else sheet)
        found += [effects_sheet(table, metric)] if table.factorial_effects else []
        found += verdict_sheets(table) if metric == "psnr" else []
    return [*found, *split_sheets(table), *learning_sheets(table), cost_sheet(table)]
