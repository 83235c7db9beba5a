"""Sorts runs into tables. Runs share a table only if they differ in nothing but its variable and the seed."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, product
from math import prod
from typing import Any

from sepconv_lab import storage
from sepconv_lab.report import published
from sepconv_lab.report.records import OF_EIGHT, PLAIN, Run
from sepconv_lab.report.table import Effect, Row, Table

NAMES = {
    "delayed_padding": "delayed padding",
    "input_norm": "input normalisation",
    "network": "improved network",
    "kernel_norm": "normalised kernels",
    "contextual": "contextual training",
    "ensemble": "self-ensembling",
}
_OURS = {"motion_prior": "motion prior (ours)"}
_MODES = {
    "joint_channel": "both frames, per channel (the paper's)",
    "joint_global": "both frames, all channels (the released model's)",
    "frame_channel": "each frame, per channel",
    "frame_global": "each frame, all channels",
}
# Settings that a run has only while the technique of that name is on.
_CONDITIONAL = ("input_norm", "contextual", "motion_prior")


def _grouped(runs: Iterable[Run], varying: Iterable[str]) -> list[list[Run]]:
    groups, ignored = defaultdict(list), {"seed", *varying}
    for run in runs:
        groups[storage.digest({key: value for key, value in run.identity.items() if key not in ignored})].append(run)
    return list(groups.values())


def _families(runs: list[Run]) -> Iterator[list[Run]]:
    """Sets of trained runs in which only the techniques vary. A run without a technique fits any setting of it."""
    for group in _grouped((run for run in runs if run.trained), ("techniques", *_CONDITIONAL)):
        choices = [
            {repr(run.identity[key]): run.identity[key] for run in group if key in run.identity} or {"": None}
            for key in _CONDITIONAL
        ]
        for chosen in product(*(each.values() for each in choices)):
            yield [
                run
                for run in group
                if all(run.identity.get(key, value) == value for key, value in zip(_CONDITIONAL, chosen, strict=True))
            ]


def _mix(label: str, family: list[Run], techniques: Iterable[str], **options: Any) -> Row:
    wanted = frozenset(techniques)
    runs = [run for run in family if run.techniques == wanted - {"ensemble"}]
    return Row(label, runs, OF_EIGHT if "ensemble" in wanted else PLAIN, **options)


def _setting(runs: list[Run], varying: str = "") -> str:
    identity = {key: value for run in runs for key, value in run.identity.items() if key != varying}
    if identity["task"] != "train":
        return f"{runs[0].record['label']}, {identity['precision']}"
    model = identity["model"]
    parts = [
        f"{identity['data']['name']} data ({identity['data']['fingerprint'][:6]})",
        f"width {model['width']}, kernel size {model['kernel_size']}, {model['head_init']} start",
        f"{identity['steps']:,} steps of {identity['batch_size']} crops of {identity['crop']}",
        f"{identity['optimizer']['name']} at {identity['optimizer']['lr']:g}, {identity['precision']}",
        *(f"{key} {value}" for key, value in identity["trainer"].items()),
    ]
    parts += [f"{identity['input_norm']['mode']} normalisation"] if "input_norm" in identity else []
    parts += [f"contextual weight {identity['contextual']['weight']:g}"] if "contextual" in identity else []
    parts += [f"at most {model['max_width']} channels"] if "max_width" in model else []
    parts += [f"{identity['loss']} loss"] if "loss" in identity else []
    parts += [f"a warm-up of {identity['warm_up']['steps']:,} steps"] if "warm_up" in identity else []
    parts += [f"decay over the last {share:.0%}"] if (share := identity["optimizer"].get("decay_share")) else []
    parts += [f"{key} {value}" for key, value in identity.get("sampling", {}).items() if key != "scenes"]
    if "motion_prior" in identity:
        estimator = identity["motion_prior"]["estimator"]
        parts.append(f"motion from {estimator.get('model', {}).get('_target_', estimator['name'])}")
    return "; ".join(parts)


def _warning(runs: list[Run]) -> str | None:
    """How these runs differ from the paper's, if they do."""
    differences = set()
    for identity in (run.identity for run in runs):
        if identity["task"] != "train":
            return "The published figures are for the paper's own models, whose scale and data may differ from these."
        if (identity["model"]["width"], identity["model"]["kernel_size"]) != (32, 51) or identity["steps"] * identity[
            "batch_size"
        ] < 5e6:
            differences.add("scale")
        if identity["data"]["name"] != "vimeo90k":
            differences.add("training data")
    if not differences:
        return None
    return f"These runs differ from the paper's in {' and '.join(sorted(differences))}: its figures are context only."


def ablation(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        rows = [_mix("baseline", family, (), published=published.ABLATION["baseline"])]
        for count, name in enumerate(NAMES, 1):
            rows.append(
                _mix(
                    f"+ {NAMES[name]}",
                    family,
                    list(NAMES)[:count],
                    reference=rows[-1],
                    published=published.ABLATION[name],
                )
            )
        ours = _mix(f"+ {_OURS['motion_prior']}", family, [*NAMES, "motion_prior"], reference=rows[-1])
        rows += [ours] if ours.runs else []
        yield Table("ablation", "Ablation (the paper's Table 1)", _setting(family), rows, warning=_warning(family))


def leave_one_out(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        full = _mix("all techniques", family, NAMES)
        rows = [_mix(f"without {label}", family, set(NAMES) - {name}, reference=full) for name, label in NAMES.items()]
        yield Table("leave_one_out", "Leaving one technique out", _setting(family), [full, *rows])


def _factorial_effect(names: tuple[str, ...], cells: dict[frozenset[str], Row], factors: list[str]) -> Effect:
    """An interaction is how much one technique's gain changes when the other is on."""

    def terms(chosen: Iterable[str]) -> list[tuple[float, Row]]:
        signs = (prod(1 if name in on else -1 for name in chosen) for on in cells)
        return [(sign * 2 ** len(names) / len(cells), row) for sign, row in zip(signs, cells.values(), strict=True)]

    # The ensemble shares its training with the row without it, so its effects scatter far less than the others.
    trained, shared = [name for name in factors if name != "ensemble"], ("ensemble",) * ("ensemble" in names)
    higher = (chosen for order in range(3, len(trained) + 1) for chosen in combinations(trained, order))
    label = " x ".join((NAMES | _OURS).get(name, name) for name in names)
    return Effect(label, terms(names), [Effect("", terms(chosen + shared)) for chosen in higher])


def factorial(runs: list[Run]) -> Iterator[Table]:
    for family in _families(runs):
        always = frozenset.intersection(*(run.techniques for run in family))
        varied = frozenset.union(*(run.techniques for run in family)) - always
        varied |= {"ensemble"} if any(OF_EIGHT in run.results for run in family) else set()
        factors = [name for name in NAMES if name in varied] + sorted(varied - set(NAMES))
        cells = {}
        for levels in product((False, True), repeat=len(factors)):
            on = [name for name, level in zip(factors, levels, strict=True) if level]
            cells[frozenset(on)] = _mix(" + ".join(on) or "none", family, always | set(on))
        effects = [
            _factorial_effect(names, cells, factors) for order in (1, 2) for names in combinations(factors, order)
        ]
        setting = _setting(family) + (f"; always on: {', '.join(sorted(always))}" if always else "")
        yield Table("factorial", "All mixes of techniques", setting, list(cells.values()), effects)


def input_norm(runs: list[Run]) -> Iterator[Table]:
    for group in _grouped((run for run in runs if run.trained), ("techniques", "input_norm")):
        for others in sorted({run.techniques - {"input_norm"} for run in group}, key=sorted):
            family = [run for run in group if run.techniques - {"input_norm"} == others]
            rows = [_mix("none", family, others)]
            for mode, label in _MODES.items():
                rows.append(
                    Row(
                        label,
                        [run for run in family if run.identity.get("input_norm") == {"mode": mode}],
                        reference=rows[0],
                    )
                )
            setting = f"{_setting(family, 'input_norm')}; always on: {', '.join(sorted(others)) or 'nothing'}"
            yield Table("input_norm", "Kinds of input normalisation", setting, rows)


def warm_up(runs: list[Run]) -> Iterator[Table]:
    for group in _grouped((run for run in runs if run.trained), ("techniques", "warm_up", *_CONDITIONAL)):
        rows = []
        for same in sorted(_grouped(group, ("warm_up",)), key=lambda same: len(same[0].techniques)):
            name = _label(same).partition("-")[0]
            cold = Row(f"{name}, no warm-up", [run for run in same if "warm_up" not in run.identity])
            warmed = _grouped((run for run in same if "warm_up" in run.identity), ())
            if cold.runs and warmed:
                labels = (f"{name}, warm-up of {each[0].identity['warm_up']['steps']:,}" for each in warmed)
                rows += [cold, *(Row(label, each, reference=cold) for label, each in zip(labels, warmed, strict=True))]
        if rows:
            yield Table("warm_up", "With and without the warm-up", _setting(group, "warm_up"), rows)


def _label(runs: list[Run]) -> str:
    return runs[0].record["label"].removesuffix(f"-seed{runs[0].seed}") if runs[0].trained else runs[0].record["label"]


def ensemble(runs: list[Run]) -> Iterator[Table]:
    for group in _grouped(runs, ()):
        rows = [single := Row("single", group, published=published.ENSEMBLE[PLAIN])]
        for reduction, size in product(("mean", "median"), (2, 4, 8, 16)):
            key = size, reduction
            rows.append(
                Row(f"{reduction} of {size}", group, key, single if size == 2 else rows[-1], published.ENSEMBLE[key])
            )
        setting = f"{_label(group)}; {_setting(group)}" if group[0].trained else _setting(group)
        yield Table("ensemble", "Self-ensembling (the paper's Table 2)", setting, rows, warning=_warning(group))


def methods(runs: list[Run]) -> Iterator[Table]:
    rows, groups = [], _grouped(runs, ())
    labels = list(map(_label, groups))
    for label, group in zip(labels, groups, strict=True):
        label += f" ({group[0].record['id'][:6]})" if labels.count(label) > 1 else ""
        rows += [single := Row(label, group), Row(f"{label}, mean of 8", group, OF_EIGHT, single)]
    yield Table(
        "methods",
        "Methods (the paper's Tables 3 to 5)",
        "each method alone, and as the mean of 8",
        rows,
        warning=_warning(runs),
    )


def _filled(table: Table) -> int:
    return sum(bool(row.scored or row.left_out) for row in table.rows)


# Each design, and when it is worth showing unasked.
DESIGNS: dict[str, tuple[Callable[[list[Run]], Iterator[Table]], Callable[[Table], bool]]] = {
    "ablation": (ablation, lambda table: _filled(table) >= 3),
    "ensemble": (ensemble, lambda table: _filled(table) >= 3),
    "leave_one_out": (leave_one_out, lambda table: _filled(table) >= 4),
    "factorial": (factorial, lambda table: _filled(table) == len(table.rows) >= 4),
    "input_norm": (input_norm, lambda table: _filled(table) >= 3),
    "warm_up": (warm_up, lambda _: True),
    "methods": (methods, lambda _: True),
}


def build_tables(runs: list[Run], kinds: Iterable[str] = ()) -> list[Table]:
    """The tables asked for, or else those that the runs fill. Runs that fit none are listed as methods."""
    if kinds:
        return [table for kind in kinds for table in DESIGNS[kind][0](runs)]
    tables = [
        table
        for kind, (design, worthwhile) in DESIGNS.items()
        if kind != "methods"
        for table in design(runs)
        if worthwhile(table)
    ]
    shown = {run.record["id"] for table in tables for row in table.rows for run in row.runs if run.trained}
    rest = [run for run in runs if run.record["id"] not in shown]
    return tables + (list(methods(rest)) if rest else [])
