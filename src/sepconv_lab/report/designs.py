"""Sorts runs into tables. Runs share a table only if they differ in nothing but its variable and the seed."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import combinations, product
from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.component import find
from sepconv_lab.nn.technique import Technique, built_in_techniques
from sepconv_lab.report import published
from sepconv_lab.report.captions import setting, warning
from sepconv_lab.report.records import OF_EIGHT, PLAIN, Run, grouped
from sepconv_lab.report.search import ranked, search
from sepconv_lab.report.table import Effect, Row, Table

PAPERS = [technique for technique in built_in_techniques() if technique.section]  # In the order of its Table 1.
NAMES = {technique.name: technique.label for technique in PAPERS}
# These change only scoring, and so share the training of the row without them.
_OF_SCORING = frozenset(technique.name for technique in PAPERS if technique.members > 1)


# Families: trained runs in which only the techniques vary.


def _families(runs: list[Run]) -> Iterator[list[Run]]:
    """Yields one for each choice of the techniques' settings. A run without a technique fits any setting of it."""
    keys = _settings_of_techniques(runs)
    for group in grouped(_trained(runs), ("techniques", *keys)):
        for values in product(*(_values_of(key, group) for key in keys)):
            settings = dict(zip(keys, values, strict=True))
            yield [run for run in group if _fits(run, settings)]


def _trained(runs: list[Run]) -> list[Run]:
    return [run for run in runs if run.trained]


def _flags(runs: list[Run]) -> list[str]:
    """Returns the techniques that are on in any of these runs."""
    return sorted({flag for run in runs for flag in run.techniques})


def _users_flags(runs: list[Run]) -> list[str]:
    return [flag for flag in _flags(runs) if flag not in NAMES]


def _settings_of_techniques(runs: list[Run]) -> list[str]:
    """Returns their keys in an identity, which has a technique's settings under its flag while it is on."""
    return [*_flags(runs), "early_padding", "revision"]


def _setting(run: Run, key: str) -> Any:
    """Returns None if the run has no use for it."""
    if key == "early_padding" and "delayed_padding" not in run.techniques:
        return run.identity.get(key, "always")
    return run.identity.get(key)


def _values_of(key: str, runs: list[Run]) -> list[Any]:
    values = []
    for run in runs:
        value = _setting(run, key)
        if value is not None and value not in values:
            values.append(value)
    return values or [None]


def _fits(run: Run, settings: dict[str, Any]) -> bool:
    return all(_setting(run, key) in (None, value) for key, value in settings.items())


def _labels(runs: list[Run]) -> dict[str, str]:
    """Returns each flag's name in tables."""
    labels = {}
    for run in runs:
        for flag in run.techniques:
            labels[flag] = run.record.get("labels", {}).get(flag, flag)
    for technique in built_in_techniques():
        labels[technique.name] = technique.label
    return labels


def _row(label: str, family: list[Run], techniques: Iterable[str], reference: Row | None = None) -> Row:
    """Returns the row of the runs that have exactly these techniques."""
    wanted = frozenset(techniques)
    runs = [run for run in family if run.techniques == wanted - _OF_SCORING]
    ensemble = OF_EIGHT if wanted & _OF_SCORING else PLAIN
    return Row(label, runs, ensemble, reference)


def _published(runs: list[Run], figures: published.Published) -> published.Published:
    """Returns the paper's figures, unless the runs are of another architecture."""
    if any("architecture" in run.identity for run in runs):
        return {}
    return figures


# The designs.


def ablation(runs: list[Run]) -> Iterator[Table]:
    """Yields Table 1, in which each row adds one technique to the row before."""
    for family in _families(runs):
        ladder = [_row("baseline", family, ())]
        ladder[0].published = _published(family, published.ABLATION["baseline"])
        switched_on = []
        for technique in PAPERS:
            switched_on.append(technique.name)
            row = _row(f"+ {technique.label}", family, switched_on, reference=ladder[-1])
            row.published = _published(family, published.ABLATION[technique.section])
            ladder.append(row)

        rows = list(ladder)
        for mix in sorted({run.techniques for run in family}, key=sorted):
            row_beyond = _row_beyond_the_paper(mix, family, ladder)
            if row_beyond:
                rows.append(row_beyond)
        yield Table("ablation", "Ablation (the paper's Table 1)", setting(family), rows, warning=warning(family))


def _row_beyond_the_paper(mix: frozenset[str], family: list[Run], ladder: list[Row]) -> Row | None:
    """Returns the row of a mix that adds other techniques to one of the paper's rows, and is measured from that."""
    added = sorted(mix - NAMES.keys())
    labels = _labels(family)
    candidates = []
    for count, base in enumerate(ladder):
        papers = list(NAMES)[:count]
        if not added or set(papers) - _OF_SCORING != mix & NAMES.keys():
            continue
        label = "+ " + " + ".join(labels[flag] for flag in added)
        if base is not ladder[-1]:
            label += f", on {base.label.removeprefix('+ ')}"
        candidates.append(_row(label, family, [*papers, *added], reference=base))

    # The last two rows of the ladder share a training. The ensemble's is taken if it was scored.
    for row in reversed(candidates):
        if any(row.ensemble in run.results for run in row.runs):
            return row
    return candidates[-1] if candidates else None


def leave_one_out(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        labels = _labels(family)
        everything = [*NAMES, *_users_flags(family)]
        if not _row("", family, everything).runs:
            everything = list(NAMES)
        rows = [_row("all techniques", family, everything)]
        for flag in everything:
            rows.append(_row(f"without {labels[flag]}", family, set(everything) - {flag}, reference=rows[0]))
        yield Table("leave_one_out", "Leaving one technique out", setting(family), rows)


def factorial(runs: list[Run]) -> Iterator[Table]:
    """Yields every mix of the techniques that vary, with their main effects and the interactions of two."""
    for family in _families(runs):
        mixes = [run.techniques for run in family]
        always = frozenset.intersection(*mixes)
        varied = frozenset.union(*mixes) - always
        if any(OF_EIGHT in run.results for run in family):
            varied |= _OF_SCORING
        factors = [flag for flag in [*NAMES, *_users_flags(family)] if flag in varied]

        cells = {}
        for levels in product((False, True), repeat=len(factors)):
            switched_on = [flag for flag, is_on in zip(factors, levels, strict=True) if is_on]
            cells[frozenset(switched_on)] = _row(" + ".join(switched_on) or "none", family, always.union(switched_on))

        labels = _labels(family)
        effects = []
        for flags in [*combinations(factors, 1), *combinations(factors, 2)]:
            label = " x ".join(labels[flag] for flag in flags)
            effects.append(Effect(label, _contrast(flags, len(flags), cells), _noise(flags, factors, cells)))

        shared = setting(family)
        if always:
            shared += f"; always on: {', '.join(sorted(always))}"
        yield Table("factorial", "All mixes of techniques", shared, list(cells.values()), effects)


def _contrast(flags: tuple[str, ...], order: int, cells: dict[frozenset[str], Row]) -> list[tuple[float, Row]]:
    """Returns the weight of each cell in the interaction of these flags, on the scale of an effect of this order."""
    terms = []
    for switched_on, row in cells.items():
        switched_off = len(set(flags) - switched_on)
        terms.append(((-1) ** switched_off * 2**order / len(cells), row))
    return terms


def _noise(flags: tuple[str, ...], factors: list[str], cells: dict[frozenset[str], Row]) -> list[Effect]:
    """Returns the interactions of three or more trained techniques, which should be zero."""
    trained = [flag for flag in factors if flag not in _OF_SCORING]
    # The ensemble shares its training with the row without it, so its effects vary far less than the others.
    of_scoring = tuple(_OF_SCORING.intersection(flags))
    effects = []
    for order in range(3, len(trained) + 1):
        for chosen in combinations(trained, order):
            effects.append(Effect("", _contrast(chosen + of_scoring, len(flags), cells)))
    return effects


def variants(technique: type[Technique], runs: list[Run]) -> Iterator[Table]:
    """Yields the kinds of one technique side by side, for each mix of the others."""
    flag = technique.name
    ((key, labels),) = technique.variants.items()
    tables = []
    with_several_kinds = []
    for group in grouped(_trained(runs), ("techniques", flag)):
        for others in sorted({run.techniques - {flag} for run in group}, key=sorted):
            family = [run for run in group if run.techniques - {flag} == others]
            rows = [_row("none", family, others)]
            for value, label in labels.items():
                of_this_kind = [run for run in family if run.identity.get(flag) == {key: value}]
                rows.append(Row(label, of_this_kind, reference=rows[0]))
            shared = f"{setting(family, flag)}; always on: {', '.join(sorted(others)) or 'nothing'}"
            tables.append(Table(flag, f"Kinds of {technique.label}", shared, rows))
            if sum(bool(row.runs) for row in rows[1:]) > 1:
                with_several_kinds.append(tables[-1])
    yield from with_several_kinds or tables  # A factorial's mixes have one kind alone.


def warm_up(runs: list[Run]) -> Iterator[Table]:
    """Yields each mix that was trained both with and without the motion curriculum."""
    varying = ("techniques", "warm_up", *_settings_of_techniques(runs))
    for group in grouped(_trained(runs), varying):
        rows = []
        for mix in sorted(grouped(group, ("warm_up",)), key=lambda mix: len(mix[0].techniques)):
            name = mix[0].row_label
            without = Row(f"{name}, no curriculum", [run for run in mix if "warm_up" not in run.identity])
            curricula = grouped([run for run in mix if "warm_up" in run.identity], ())
            if not without.runs or not curricula:
                continue
            rows.append(without)
            for seeds in curricula:
                steps = seeds[0].identity["warm_up"]["steps"]
                rows.append(Row(f"{name}, curriculum of {steps:,}", seeds, reference=without))
        if rows:
            yield Table("warm_up", "With and without the motion curriculum", setting(group, "warm_up"), rows)


def transfer(runs: list[Run]) -> Iterator[Table]:
    """Yields each technique alone, for each architecture."""
    for family in _families(runs):
        name = family[0].architecture
        architecture = find(Architecture, name)
        rows = [_row("baseline", family, ())]
        reasons = []
        for technique in PAPERS:
            obstacle = architecture and technique.obstacle(architecture)
            if obstacle:
                reasons.append(f"No {technique.label}: {obstacle}.")
            else:
                rows.append(_row(f"+ {technique.label}", family, [technique.name], reference=rows[0]))
        labels = _labels(family)
        for flag in _users_flags(family):
            rows.append(_row(f"+ {labels[flag]}", family, [flag], reference=rows[0]))
        yield Table("transfer", f"Each technique alone on {name}", setting(family), rows, notes=reasons)


def ensemble(runs: list[Run]) -> Iterator[Table]:
    """Yields Table 2, in which each size is measured from the one before."""
    for seeds in grouped(runs, ()):
        single = Row("single", seeds, published=_published(seeds, published.ENSEMBLE[PLAIN]))
        rows = [single]
        for reduction in ("mean", "median"):
            before = single
            for size in (2, 4, 8, 16):
                figures = _published(seeds, published.ENSEMBLE[size, reduction])
                before = Row(f"{reduction} of {size}", seeds, (size, reduction), before, figures)
                rows.append(before)
        shared = setting(seeds)
        if seeds[0].trained:
            shared = f"{seeds[0].title}; {shared}"
        yield Table("ensemble", "Self-ensembling (the paper's Table 2)", shared, rows, warning=warning(seeds))


def methods(runs: list[Run]) -> Iterator[Table]:
    """Yields Tables 3 to 5, with two rows for each method."""
    groups = grouped(runs, ())
    labels = [seeds[0].title for seeds in groups]
    rows = []
    for label, seeds in zip(labels, groups, strict=True):
        if labels.count(label) > 1:
            label += f" ({seeds[0].key})"
        single = Row(label, seeds)
        rows += [single, Row(f"{label}, mean of 8", seeds, OF_EIGHT, single)]
    shared = "each method alone, and as the mean of 8"
    yield Table("methods", "Methods (the paper's Tables 3 to 5)", shared, rows, warning=warning(runs))


def comparison(runs: list[Run]) -> Table:
    """Returns one table of any runs at all. Trainings are named by what differs between them."""
    rows = []
    shared = ""
    if _trained(runs):
        trainings = ranked(_trained(runs), None)
        rows = sorted(trainings.rows, key=lambda row: row.label)
        shared = trainings.setting
    (others,) = methods([run for run in runs if not run.trained])
    rows += [row for row in others.rows if row.scored]
    return Table("comparison", "Comparison", shared or "methods that were scored, and not trained, here", rows)


# Choosing among them.

DESIGNS: dict[str, Callable[[list[Run]], Iterator[Table]]] = {
    "ablation": ablation,
    "ensemble": ensemble,
    "leave_one_out": leave_one_out,
    "factorial": factorial,
    **{technique.name: partial(variants, technique) for technique in PAPERS if technique.variants},
    "warm_up": warm_up,
    "transfer": transfer,
    "search": search,
    "methods": methods,
}


def build_tables(runs: list[Run], kinds: Iterable[str] = (), ranks: bool = False) -> list[Table]:
    """Returns the tables of these kinds, or else those that the runs fill.

    Runs that fit no table are a search if all are trainings, and are otherwise listed as methods.

    Args:
        ranks: add a search over all trainings.
    """
    tables = []
    if kinds:
        for kind in kinds:
            # Where one setting fills the table, those that were never meant for it get no empty one.
            candidates = list(DESIGNS[kind](runs))
            tables += list(filter(_tells_something, candidates)) or candidates
        return tables

    for kind, design in DESIGNS.items():
        if kind not in ("methods", "search"):
            tables += filter(_is_worth_showing, design(runs))
    shown = {id(run) for table in tables for run in _trained(table.runs)}
    rest = [run for run in runs if id(run) not in shown]
    are_all_trained = all(run.trained for run in rest)
    if ranks:
        tables += search(runs)
    elif are_all_trained:
        tables += search(rest)
    if not are_all_trained:
        tables += methods(rest)
    return tables


def _is_worth_showing(table: Table) -> bool:
    """Says whether enough of its rows are filled to show it unasked."""
    filled = sum(bool(row.scored or row.left_out) for row in table.rows)
    if table.kind == "warm_up":
        return True
    if table.kind == "factorial":
        return filled == len(table.rows) >= 4
    if table.kind == "leave_one_out":
        return filled >= 4
    if table.kind == "transfer" and "architecture" not in table.setting:
        return False
    return filled >= 3


def _tells_something(table: Table) -> bool:
    """Says whether it has a gain, a reason why a technique does not apply, or a run that plateaued or is unfinished."""
    if table.notes or any(row.left_out for row in table.rows) or not all(run.results for run in table.runs):
        return True
    return bool(table.intervals("psnr"))
