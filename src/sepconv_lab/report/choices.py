"""Tables for a user's own paper: a baseline, and the chosen rows, labels and columns."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sepconv_lab.report.designs import build_tables, comparison
from sepconv_lab.report.records import PLAIN, Run
from sepconv_lab.report.table import MathLabel, Row, Table
from sepconv_lab.utils.errors import InputError, first_line

_MOST_LISTED = 16
_BY_WORDS = 4  # The least exact way to name a row.


@dataclass(frozen=True)
class Choices:
    baseline: str | None = None
    rows: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)
    columns: Sequence[str] = ()
    metrics: Sequence[str] = ()
    cost: bool = False
    profiles: Sequence[dict[str, Any]] = ()


def chosen_tables(runs: list[Run], kinds: Sequence[str], ranks: bool, choices: Choices) -> list[Table]:
    """Returns the tables of `build_tables`, cut down and labelled as the user has chosen."""
    tables = build_tables(runs, kinds, ranks)
    needed = [*filter(None, [choices.baseline]), *choices.rows]
    if needed and not kinds:
        tables = _tables_with(needed, tables, runs, has_every_run=not choices.rows)
    _check_rows(tables, choices)
    _check_columns(tables, choices)
    return [_as_chosen(table, choices) for table in tables]


def find_row(table: Table, name: str) -> Row | None:
    """Returns the row of this label, run, setting or architecture, or of these words, in that order."""
    path = Path(name).parent if name.endswith("model.ckpt") else Path(name)
    spellings = {name, str(path.resolve())}
    matches: dict[int, list[Row]] = defaultdict(list)
    for row in table.rows:
        if not row.runs:
            continue
        for level, names in enumerate(_names(row)):
            if names & spellings:
                matches[level].append(row)
        if row.ensemble == PLAIN and set(name.split()) <= _words(row):
            matches[_BY_WORDS].append(row)
    if not matches:
        return None
    found = matches[min(matches)]
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of these rows: {_listed(found)}")
    return found[0]


def _words(row: Row) -> set[str]:
    return set((row.typed or row.label).split())


def _names(row: Row) -> list[set[str]]:
    """Returns all that a row may be called, from the most exact."""
    labels = {row.label, row.label.removeprefix("+ "), row.typed or row.label}
    if row.ensemble != PLAIN:
        return [labels, set(), {"ensemble"}]
    runs = set()
    parts = set()
    for run in row.runs:
        runs |= {run.name, run.folder.path.name, run.record["id"], str(run.folder.path.resolve())}
        if run.trained:
            parts |= {run.name.partition("-")[0], run.row_label, run.architecture}
    values = {word.partition("=")[2] for word in _words(row)}
    return [labels, runs, _words(row) | values, parts]


def _listed(rows: Iterable[Row]) -> str:
    labels = list(dict.fromkeys(repr(row.label) for row in rows if row.runs))
    if len(labels) > _MOST_LISTED:
        labels[_MOST_LISTED:] = ["..."]
    return ", ".join(labels)


def _check_rows(tables: list[Table], choices: Choices) -> None:
    def is_a_row(name: str) -> bool:
        return any(find_row(table, name) for table in tables)

    asked = {"--baseline": list(filter(None, [choices.baseline])), "--row": choices.rows, "--label": choices.labels}
    for flag, names in asked.items():
        for name in names:
            if not is_a_row(name):
                known = _listed(row for table in tables for row in table.rows)
                raise InputError(f"{flag} {name!r}: choose from {known}")
    for profile in choices.profiles:
        if not is_a_row(profile["model"]):
            raise InputError(f"--profile has {profile['model']!r}, which is no row: profile each row's run folder")


def _check_columns(tables: list[Table], choices: Choices) -> None:
    columns = []
    metrics: list[str] = []
    for table in tables:
        columns += [column.name for column in table.columns]
        metrics += table.metrics
    metrics += ["ie", "mae"]
    for flag, names, known in (("--column", choices.columns, columns), ("--metric", choices.metrics, metrics)):
        for name in names:
            if name not in known:
                listed = ", ".join(dict.fromkeys(known)) or "nothing, since no run is scored"
                raise InputError(f"{flag} {name}: choose from {listed}")


def _has_rows(table: Table, names: list[str]) -> bool:
    try:
        return all(find_row(table, name) for name in names)
    except InputError:
        return False


def _tables_with(names: list[str], tables: list[Table], runs: list[Run], has_every_run: bool) -> list[Table]:
    """Returns the tables that have these rows, and one of all runs if those do not suffice."""
    holding = [table for table in tables if _has_rows(table, names)]
    shown = {id(run) for table in holding for run in table.runs}
    if holding and (len(shown) == len(runs) or not has_every_run):
        return holding

    # There a row keeps the label that it has in Table 1, unless two would then have the same.
    labels: dict[tuple[int, tuple[int, str]], str] = {}
    for table in reversed(tables):
        for row in table.rows:
            for run in row.runs:
                if table.kind == "ablation":
                    labels[id(run), row.ensemble] = row.label
    everything = comparison(runs)
    for row in everything.rows:
        row.label = labels.get((id(row.runs[0]), row.ensemble), row.label)
    if len({row.label for row in everything.rows}) < len(everything.rows):
        everything = comparison(runs)
    return [*(table for table in holding if table.kind not in ("search", "methods")), everything]


def _as_chosen(table: Table, choices: Choices) -> Table:
    # All rows are found before any label changes.
    baseline = find_row(table, choices.baseline) if choices.baseline else None
    rows = list(dict.fromkeys(filter(None, (find_row(table, name) for name in choices.rows))))
    labels = {find_row(table, name): label for name, label in choices.labels.items()}
    profiles = {find_row(table, profile["model"]): profile for profile in choices.profiles}

    if rows and baseline and baseline not in rows:
        rows.insert(0, baseline)
    for row in table.rows:
        row.label = labels.get(row, row.label)
        if profiles:
            row.profile = profiles.get(row, {})
        if baseline:
            row.reference = None if row is baseline else baseline

    shows_cost = choices.cost or bool(choices.profiles)
    if table.kind == "methods" and (baseline or rows or shows_cost):  # Its own layout has fixed pairs of rows.
        rows = rows or table.scored_rows
        table = replace(table, kind="comparison")
    if baseline or rows:
        table = replace(table, factorial_effects=[])
    return replace(
        table,
        rows=rows or table.rows,
        baseline=baseline,
        shows_cost=shows_cost,
        only_columns=tuple(choices.columns),
        only_metrics=tuple(choices.metrics),
    )


def math_label(text: str) -> MathLabel:
    """Checks that Matplotlib can draw it too, which knows only the maths of LaTeX."""
    from matplotlib.mathtext import MathTextParser

    try:
        if not text.count("$") or text.count("$") % 2:
            raise ValueError("it needs its maths between two $ signs")
        MathTextParser("path").parse(text)
    except ValueError as error:
        raise InputError(f"--math-label {text!r}: {str(error).strip().splitlines()[-1]}") from error
    return MathLabel(text)


def read_profiles(path: Path) -> list[dict[str, Any]]:
    try:
        found = []
        for stored in json.loads(path.read_bytes()):
            costs = {key: float(stored[key]) for key in ("flops", "seconds", "peak_bytes")}
            found.append({"model": str(stored["model"]), "size": str(stored["size"]), **costs})
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not what `sepconv-lab profile --json` prints: {first_line(error)}") from error
    if len({profile["size"] for profile in found}) > 1:
        raise InputError(f"{path} has several sizes: profile at one")
    return found
