"""Sorts runs into tables. Runs share a table only if they differ in nothing but its variable and the seed."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import combinations, product
from math import prod
from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.component import find
from sepconv_lab.nn.technique import Technique, built_in_techniques
from sepconv_lab.report import published
from sepconv_lab.report.captions import setting, warning
from sepconv_lab.report.records import OF_EIGHT, PLAIN, Run, grouped
from sepconv_lab.report.search import ranked, search
from sepconv_lab.report.table import Effect, Row, Table

PAPERS = [each for each in built_in_techniques() if each.section]
NAMES = {each.name: each.label for each in PAPERS}
_OF_SCORING = frozenset(each.name for each in PAPERS if each.members > 1)  # They share the training of the row without.


def _flags(runs: Iterable[Run]) -> list[str]:
    """A run has a technique's settings under its flag, and only while it is on."""
    return sorted({flag for run in runs for flag in run.techniques})


def _labels(runs: Iterable[Run]) -> dict[str, str]:
    recorded = {flag: run.record.get("labels", {}).get(flag, flag) for run in runs for flag in run.techniques}
    return recorded | {each.name: each.label for each in built_in_techniques()}


def _settings_of_techniques(runs: Iterable[Run]) -> list[str]:
    return [*_flags(runs), "early_padding", "revision"]


def _setting(run: Run, key: str) -> Any:
    """None if the run has no use for it."""
    if key == "early_padding" and "delayed_padding" not in run.techniques:
        return run.identity.get(key, "always")
    return run.identity.get(key)


def _families(runs: list[Run]) -> Iterator[list[Run]]:
    """Sets of trained runs in which only the techniques vary. A run without a technique fits any setting of it."""
    keys = _settings_of_techniques(runs)
    for group in grouped((run for run in runs if run.trained), ("techniques", *keys)):
        choices = []
        for key in keys:
            values = [_setting(run, key) for run in group]
            distinct = {repr(value): value for value in values if value is not None}
            choices.append(list(distinct.values()) or [None])
        for chosen in product(*choices):
            settings = dict(zip(keys, chosen, strict=True))
            yield [run for run in group if all(_setting(run, key) in (None, settings[key]) for key in keys)]


def _mix(label: str, family: list[Run], techniques: Iterable[str], **options: Any) -> Row:
    wanted = frozenset(techniques)
    runs = [run for run in family if run.techniques == wanted - _OF_SCORING]
    return Row(label, runs, OF_EIGHT if wanted & _OF_SCORING else PLAIN, **options)


def _published(runs: list[Run], figures: published.Published) -> published.Published:
    """The paper's figures say nothing about another architecture."""
    return {} if any("architecture" in run.identity for run in runs) else figures


def ablation(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        rows = [_mix("baseline", family, (), published=_published(family, published.ABLATION["baseline"]))]
        for count, technique in enumerate(PAPERS, 1):
            figures = _published(family, published.ABLATION[technique.section])
            rows.append(
                _mix(f"+ {technique.label}", family, list(NAMES)[:count], reference=rows[-1], published=figures)
            )
        rows += _rows_beyond_the_paper(family, rows)
        yield Table("ablation", "Ablation (the paper's Table 1)", setting(family), rows, warning=warning(family))


def _rows_beyond_the_paper(family: list[Run], ladder: list[Row]) -> list[Row]:
    """Each is measured from the last of the paper's rows that it has been added to."""
    rows, labels = [], _labels(family)
    for mix in sorted({run.techniques for run in family if run.techniques - NAMES.keys()}, key=sorted):
        others = sorted(mix - NAMES.keys())
        steps = [count for count in range(len(ladder)) if set(list(NAMES)[:count]) - _OF_SCORING == mix & NAMES.keys()]
        found = {count: _mix("", family, [*list(NAMES)[:count], *others], reference=ladder[count]) for count in steps}
        if steps:
            count = max(
                steps, key=lambda count: (any(found[count].ensemble in run.results for run in found[count].runs), count)
            )
            base = "" if count == len(NAMES) else f", on {ladder[count].label.removeprefix('+ ')}"
            found[count].label = "+ " + " + ".join(labels[flag] for flag in others) + base
            rows.append(found[count])
    return rows


def leave_one_out(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        everything, labels = [*NAMES, *(flag for flag in _flags(family) if flag not in NAMES)], _labels(family)
        if not _mix("", family, everything).runs:
            everything = list(NAMES)
        full = _mix("all techniques", family, everything)
        rows = [
            _mix(f"without {labels[name]}", family, set(everything) - {name}, reference=full) for name in everything
        ]
        yield Table("leave_one_out", "Leaving one technique out", setting(family), [full, *rows])


def _factorial_effect(names: tuple[str, ...], cells: dict[frozenset[str], Row], factors: dict[str, str]) -> Effect:
    """An interaction is how much one technique's gain changes when the other is on."""

    def terms(chosen: Iterable[str]) -> list[tuple[float, Row]]:
        signs = (prod(1 if name in on else -1 for name in chosen) for on in cells)
        return [(sign * 2 ** len(names) / len(cells), row) for sign, row in zip(signs, cells.values(), strict=True)]

    # The ensemble shares its training with the row without it, so its effects vary far less than the others.
    trained, shared = [name for name in factors if name not in _OF_SCORING], tuple(_OF_SCORING.intersection(names))
    higher = (chosen for order in range(3, len(trained) + 1) for chosen in combinations(trained, order))
    label = " x ".join(factors[name] for name in names)
    return Effect(label, terms(names), [Effect("", terms(chosen + shared)) for chosen in higher])


def factorial(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        always = frozenset.intersection(*(run.techniques for run in family))
        varied = frozenset.union(*(run.techniques for run in family)) - always
        varied |= _OF_SCORING if any(OF_EIGHT in run.results for run in family) else set()
        labels = _labels(family)
        factors = {
            name: labels[name] for name in [*(each for each in NAMES if each in varied), *sorted(varied - set(NAMES))]
        }
        cells = {}
        for levels in product((False, True), repeat=len(factors)):
            on = [name for name, level in zip(factors, levels, strict=True) if level]
            cells[frozenset(on)] = _mix(" + ".join(on) or "none", family, always | set(on))
        effects = [
            _factorial_effect(names, cells, factors) for order in (1, 2) for names in combinations(factors, order)
        ]
        shared = setting(family) + (f"; always on: {', '.join(sorted(always))}" if always else "")
        yield Table("factorial", "All mixes of techniques", shared, list(cells.values()), effects)


def variants(technique: type[Technique], runs: list[Run]) -> Iterator[Table]:
    """Mixes that have the technique in one kind alone, as a factorial's do, give way to those that compare kinds."""
    flag, ((key, labels),) = technique.name, technique.variants.items()
    tables = []
    for group in grouped((run for run in runs if run.trained), ("techniques", flag)):
        for others in sorted({run.techniques - {flag} for run in group}, key=sorted):
            family = [run for run in group if run.techniques - {flag} == others]
            rows = [_mix("none", family, others)]
            for value, label in labels.items():
                rows.append(
                    Row(label, [run for run in family if run.identity.get(flag) == {key: value}], reference=rows[0])
                )
            shared = f"{setting(family, flag)}; always on: {', '.join(sorted(others)) or 'nothing'}"
            tables.append(Table(flag, f"Kinds of {technique.label}", shared, rows))
    yield from [table for table in tables if sum(bool(row.runs) for row in table.rows[1:]) > 1] or tables


def warm_up(runs: list[Run]) -> Iterator[Table]:
    for group in grouped(
        (run for run in runs if run.trained), ("techniques", "warm_up", *_settings_of_techniques(runs))
    ):
        rows = []
        for same in sorted(grouped(group, ("warm_up",)), key=lambda same: len(same[0].techniques)):
            name = same[0].name.partition("-")[0]
            cold = Row(f"{name}, no curriculum", [run for run in same if "warm_up" not in run.identity])
            warmed = grouped((run for run in same if "warm_up" in run.identity), ())
            if cold.runs and warmed:
                labels = (f"{name}, curriculum of {each[0].identity['warm_up']['steps']:,}" for each in warmed)
                rows += [cold, *(Row(label, each, reference=cold) for label, each in zip(labels, warmed, strict=True))]
        if rows:
            yield Table("warm_up", "With and without the motion curriculum", setting(group, "warm_up"), rows)


def transfer(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        name, labels = family[0].identity.get("architecture", {}).get("name"), _labels(family)
        architecture, rows, reasons = find(Architecture, name or ""), [_mix("baseline", family, ())], []
        for technique in PAPERS:
            obstacle = architecture and technique.obstacle(architecture)
            reasons += [f"No {technique.label}: {obstacle}."] if obstacle else []
            rows += [] if obstacle else [_mix(f"+ {technique.label}", family, [technique.name], reference=rows[0])]
        rows += [
            _mix(f"+ {labels[flag]}", family, [flag], reference=rows[0]) for flag in _flags(family) if flag not in NAMES
        ]
        yield Table("transfer", f"Each technique alone on {name or 'sepconv'}", setting(family), rows, notes=reasons)


def ensemble(runs: list[Run]) -> Iterator[Table]:
    for group in grouped(runs, ()):
        rows = [single := Row("single", group, published=_published(group, published.ENSEMBLE[PLAIN]))]
        for reduction, size in product(("mean", "median"), (2, 4, 8, 16)):
            key = size, reduction
            rows.append(
                Row(
                    f"{reduction} of {size}",
                    group,
                    key,
                    single if size == 2 else rows[-1],
                    _published(group, published.ENSEMBLE[key]),
                )
            )
        shared = f"{group[0].name}; {setting(group)}" if group[0].trained else setting(group)
        yield Table("ensemble", "Self-ensembling (the paper's Table 2)", shared, rows, warning=warning(group))


def methods(runs: list[Run]) -> Iterator[Table]:
    rows, groups = [], grouped(runs, ())
    labels = [group[0].name for group in groups]
    for label, group in zip(labels, groups, strict=True):
        label += f" ({group[0].key})" if labels.count(label) > 1 else ""
        rows += [single := Row(label, group), Row(f"{label}, mean of 8", group, OF_EIGHT, single)]
    yield Table(
        "methods",
        "Methods (the paper's Tables 3 to 5)",
        "each method alone, and as the mean of 8",
        rows,
        warning=warning(runs),
    )


def comparison(runs: list[Run]) -> Table:
    """Any runs at all. Trainings are named by what differs between them."""
    trained = [run for run in runs if run.trained]
    table = ranked(trained, None) if trained else Table("", "", "", [])
    rows = sorted(table.rows, key=lambda row: row.label)
    rows += [row for each in methods([run for run in runs if not run.trained]) for row in each.rows if row.scored]
    return Table("comparison", "Comparison", table.setting or "methods that were scored, and not trained, here", rows)


def _filled(table: Table) -> int:
    return sum(bool(row.scored or row.left_out) for row in table.rows)


# Each design, and when it is worth showing unasked.
DESIGNS: dict[str, tuple[Callable[[list[Run]], Iterator[Table]], Callable[[Table], bool]]] = {
    "ablation": (ablation, lambda table: _filled(table) >= 3),
    "ensemble": (ensemble, lambda table: _filled(table) >= 3),
    "leave_one_out": (leave_one_out, lambda table: _filled(table) >= 4),
    "factorial": (factorial, lambda table: _filled(table) == len(table.rows) >= 4),
    **{each.name: (partial(variants, each), lambda table: _filled(table) >= 3) for each in PAPERS if each.variants},
    "warm_up": (warm_up, lambda _: True),
    "transfer": (transfer, lambda table: "architecture" in table.setting and _filled(table) >= 3),
    "search": (search, lambda _: True),
    "methods": (methods, lambda _: True),
}


def _tells_something(table: Table) -> bool:
    """Why a technique does not apply, a run that plateaued or is unfinished, or a gain."""
    return (
        bool(table.notes)
        or any(row.left_out or not all(run.results for run in row.runs) for row in table.rows)
        or any(effect.interval(column, "psnr") for effect in table.effects for column in table.columns)
    )


def _asked_for(kind: str, runs: list[Run]) -> list[Table]:
    """Where one setting fills the table, those that were never meant for it get no empty one."""
    tables = list(DESIGNS[kind][0](runs))
    return list(filter(_tells_something, tables)) or tables


def build_tables(runs: list[Run], kinds: Iterable[str] = (), ranks: bool = False) -> list[Table]:
    """The tables asked for, or else those that the runs fill. `ranks` adds a search over all trainings.

    Runs that fit no table are a search if all are trainings, and are otherwise listed as methods.
    """
    if kinds:
        return [table for kind in kinds for table in _asked_for(kind, runs)]
    tables = [
        table
        for kind, (design, worthwhile) in DESIGNS.items()
        if kind not in ("methods", "search")
        for table in design(runs)
        if worthwhile(table)
    ]
    shown = {id(run) for table in tables for row in table.rows for run in row.runs if run.trained}
    rest = [run for run in runs if id(run) not in shown]
    is_search = all(run.trained for run in rest)
    return [*tables, *search(runs if ranks else rest if is_search else []), *([] if is_search else methods(rest))]
