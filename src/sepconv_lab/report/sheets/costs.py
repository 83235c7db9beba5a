"""What each row costs in parameters, time and memory."""

from dataclasses import replace
from itertools import zip_longest

from sepconv_lab.report import verdicts
from sepconv_lab.report.sheets.cells import GAP
from sepconv_lab.report.sheets.sheet import Sheet
from sepconv_lab.report.table import Row, Table

_COSTS = {"parameters": ",.0f", "GFLOP": ",.1f", "ms": ",.0f", "MB": ",.0f"}


def with_cost(sheet: Sheet, table: Table) -> Sheet:
    """Its first rows are the table's."""
    names = {name: form for name, form in _COSTS.items() if any(name in row.costs(table.columns) for row in table.rows)}
    costs = [row.costs(table.columns) for row in table.rows]
    added = [[format(each[name], form) if name in each else GAP for name, form in names.items()] for each in costs]
    rows = [[*cells, *more] for cells, more in zip_longest(sheet.rows, added, fillvalue=[""] * len(names))]
    size = next((row.profile["size"] for row in table.rows if row.profile), None)
    where = f"at {size}" if size else f"on {table.columns[0].label}" if "ms" in names else ""
    return replace(sheet, groups=[*sheet.groups, (f"cost {where}".strip(), list(names))], rows=rows) if names else sheet


def cost_sheet(table: Table) -> Sheet:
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
