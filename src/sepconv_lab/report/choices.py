"""Tables for a user's own paper: a baseline, and the chosen rows, labels and columns."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sepconv_lab.report.designs import build_tables, comparison
from sepconv_lab.report.records import PLAIN, Run
from sepconv_lab.report.table import MathLabel, Row, Table
from sepconv_lab.utils.errors import InputError, first_line


@dataclass(frozen=True)
class Choices:
    baseline: str | None = None
    rows: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)
    columns: Sequence[str] = ()
    metrics: Sequence[str] = ()
    cost: bool = False
    profiles: Sequence[dict[str, Any]] = ()


def _names(row: Row) -> list[set[str]]:
    """All that a row may be called, from the most exact."""
    own = {row.label, row.label.removeprefix("+ ")}
    if row.ensemble != PLAIN:
        return [own, set(), {"ensemble"}, set()]
    runs = {each for run in row.runs for each in (run.name, run.folder.path.name, run.record["id"])}
    runs |= {str(run.folder.path.resolve()) for run in row.runs}
    settings = set(row.label.split())
    parts = {run.name.partition("-")[0] for run in row.runs if run.trained}
    parts |= {run.identity.get("architecture", {}).get("name", "sepconv") for run in row.runs if run.trained}
    return [own, runs, settings | {each.partition("=")[2] for each in settings}, parts]


def find_row(table: Table, name: str) -> Row | None:
    """`name` may also be several of a label's words."""
    path = Path(name).parent if name.endswith("model.ckpt") else Path(name)
    wanted, rows = {name, str(path.resolve())}, [row for row in table.rows if row.runs]
    levels = [[row for row in rows if _names(row)[level] & wanted] for level in range(4)]
    levels.append([row for row in rows if row.ensemble == PLAIN and {*name.split(), ""} <= {*row.label.split(), ""}])
    if len(found := next(filter(None, levels), [])) > 1:
        raise InputError(f"{name!r} could be any of these rows: {_listed(found)}")
    return found[0] if found else None


def _listed(rows: Iterable[Row]) -> str:
    labels = list(dict.fromkeys(repr(row.label) for row in rows if row.runs))
    return ", ".join(labels[:16]) + ", ..." * (len(labels) > 16)


def chosen_tables(runs: list[Run], kinds: Sequence[str], ranks: bool, choices: Choices) -> list[Table]:
    tables = build_tables(runs, kinds, ranks)
    needed = [*filter(None, [choices.baseline]), *choices.rows]
    if needed and not kinds:
        tables = _holding(needed, tables, runs, has_every_run=not choices.rows)
    for flag, names in (
        ("--baseline", needed[: bool(choices.baseline)]),
        ("--row", choices.rows),
        ("--label", choices.labels),
    ):
        for name in (each for each in names if not any(find_row(table, each) for table in tables)):
            raise InputError(f"{flag} {name!r}: choose from {_listed(row for each in tables for row in each.rows)}")
    columns = dict.fromkeys(column.name for table in tables for column in table.columns)
    metrics = dict.fromkeys([*(name for table in tables for name in table.metrics), "ie", "mae"])
    for flag, names, known in (("--column", choices.columns, columns), ("--metric", choices.metrics, metrics)):
        for name in (each for each in names if each not in known):
            raise InputError(f"{flag} {name}: choose from {', '.join(known) or 'nothing, since no run is scored'}")
    for each in choices.profiles:
        if not any(find_row(table, each["model"]) for table in tables):
            raise InputError(f"--profile has {each['model']!r}, which is no row: profile each row's run folder")
    return [_as_chosen(table, choices) for table in tables]


def _holding(names: list[str], tables: list[Table], runs: list[Run], has_every_run: bool) -> list[Table]:
    """The tables that have these rows, and one of all runs if those do not suffice."""

    def has(table: Table, name: str) -> bool:
        try:
            return bool(find_row(table, name))
        except InputError:
            return False

    holding = [table for table in tables if all(has(table, name) for name in names)]
    shown = {id(run) for table in holding for row in table.rows for run in row.runs}
    if holding and (len(shown) == len(runs) or not has_every_run):
        return holding
    everything = comparison(runs)
    # There a row has another label, and still answers to the one that it has elsewhere.
    known = {
        (id(run), row.ensemble): row.label
        for table in tables[::-1]
        if table.kind == "ablation"
        for row in table.rows
        for run in row.runs
    }
    for row in everything.rows:
        row.label = known.get((id(row.runs[0]), row.ensemble), row.label)
    if len({row.label for row in everything.rows}) < len(everything.rows):
        everything = comparison(runs)
    return [*(each for each in holding if each.kind not in ("search", "methods")), everything]


def _as_chosen(table: Table, choices: Choices) -> Table:
    baseline = find_row(table, choices.baseline) if choices.baseline else None
    rows = list(dict.fromkeys(filter(None, (find_row(table, name) for name in choices.rows))))
    if rows and baseline and baseline not in rows:
        rows.insert(0, baseline)
    labels = [(row, label) for name, label in choices.labels.items() if (row := find_row(table, name))]
    profiles = {find_row(table, each["model"]): each for each in choices.profiles}
    for row in table.rows if profiles else ():
        row.profile = profiles.get(row, {})
    for row, label in labels:
        row.label = label
    for row in table.rows if baseline else ():
        row.reference = None if row is baseline else baseline
    changes: dict[str, Any] = {"baseline": baseline, "shows_cost": choices.cost or bool(choices.profiles)}
    if table.kind == "methods" and (
        baseline or rows or changes["shows_cost"]
    ):  # Its own layout has fixed pairs of rows.
        changes["kind"], rows = "comparison", rows or [row for row in table.rows if row.scored]
    if baseline or rows:
        changes["factorial_effects"] = []
    changes |= {"only_columns": tuple(choices.columns), "only_metrics": tuple(choices.metrics)}
    return replace(table, rows=rows or table.rows, **changes)


def math_label(text: str) -> MathLabel:
    """Matplotlib has to draw it too, and what it knows of LaTeX is only maths."""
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
        profiles = json.loads(path.read_bytes())
        found = [
            {"model": str(each["model"]), "size": str(each["size"])}
            | {key: float(each[key]) for key in ("flops", "seconds", "peak_bytes")}
            for each in profiles
        ]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not what `sepconv-lab profile --json` prints: {first_line(error)}") from error
    if len({each["size"] for each in found}) > 1:
        raise InputError(f"{path} has several sizes: profile at one")
    return found
