"""What each row costs in parameters, time and memory."""

from dataclasses import replace
from itertools import zip_longest

from sepconv_lab.report.sheets.cells import GAP, Group, Sheet, number_cell
from sepconv_lab.report.table import Table
from sepconv_lab.report.verdicts import plural

_FORMS = {"parameters": ",.0f", "GFLOP": ",.1f", "ms": ",.0f", "MB": ",.0f"}


def with_cost(sheet: Sheet, table: Table) -> Sheet:
    """Adds columns of costs to a sheet whose first rows are the table's."""
    columns = table.columns
    costs = [row.costs(columns) for row in table.rows]
    names = [name for name in _FORMS if name in set().union(*costs)]
    if not names:
        return sheet

    rows = []
    for cells, cost in zip_longest(sheet.rows, costs):
        if cost is None:
            rows.append(cells + [""] * len(names))
        else:
            rows.append(cells + [number_cell(cost.get(name), _FORMS[name]) for name in names])

    profiles = [row.profile for row in table.rows if row.profile]
    label = "cost"
    if profiles:
        label = f"cost at {profiles[0]['size']}"
    elif "ms" in names:
        label = f"cost on {columns[0].label}"
    return replace(sheet, groups=[*sheet.groups, (label, names)], rows=rows)


def cost_sheet(table: Table) -> Sheet:
    columns = table.columns
    rows = []
    machines = set()
    is_timed = False
    for row in table.scored_rows:
        times = [number_cell(row.cost("training_seconds"), ",.0f")]
        for column in columns:
            seconds = row.mean(column, "seconds_per_frame")
            times.append(number_cell(seconds and 1000 * seconds, ",.0f"))
        is_timed |= set(times) != {GAP}
        rows.append([row.label, number_cell(row.cost("parameters"), ",.0f"), *times])
    if not is_timed:  # Most published records have no timings.
        return Sheet("Cost", [("", ["", "parameters"])], [cells[:2] for cells in rows], [])

    for row in table.rows:
        for run in row.scored:
            hardware = run.results[row.ensemble]["hardware"]
            machines.add(f"{hardware['device']}: {hardware['cpu']}, {plural(hardware['threads'], 'thread')}")
    groups: list[Group] = [("", ["", "parameters", "training, s"])]
    groups += [(column.label, ["ms per frame"]) for column in columns]
    return Sheet("Cost", groups, rows, [f"Wall time on {'; '.join(sorted(machines))}, with whatever else ran there."])
