"""Any trainings as a table: rows named by what differs, and ranked by validation score, never by a benchmark's."""

import math
from collections.abc import Iterator
from typing import Any

from sepconv_lab.report.captions import shown
from sepconv_lab.report.records import Run, grouped
from sepconv_lab.report.table import Row, Table
from sepconv_lab.utils import storage

_Settings = dict[str, Any]  # By their keys on the command line.

# Where an identity and a command line name a thing differently.
_TYPED_AS = {
    "steps": "trainer.max_steps",
    "architecture.name": "architecture",
    "data.name": "data",
    "data.fingerprint": "data.content",
    "loss.name": "loss",
}
_UNLESS_GIVEN = {"loss": "l1", "architecture": "sepconv", "warm_up.steps": 0}


def search(runs: list[Run]) -> Iterator[Table]:
    """Yields one table for each validation set, since scores on different samples cannot be ranked together."""
    by_set: dict[str, list[Run]] = {}
    unranked = []
    for run in runs:
        if run.trained and run.validation:
            by_set.setdefault(storage.digest(run.validation_set), []).append(run)
        elif run.trained:
            unranked.append(run)
    sets = [group[0].validation_set for group in by_set.values()]
    differing = [key for key in _all_keys(sets) if _count_distinct(sets, [key]) > 1]

    groups = list(by_set.values()) or [[]]
    groups[0] += unranked
    for group in filter(None, groups):
        note = None
        if differing:
            own = ", ".join(f"{key}={shown(group[0].validation_set.get(key))}" for key in differing)
            note = f"Runs on other validation sets are in other tables. This one has {own}."
        yield ranked(group, note)


def ranked(runs: list[Run], note: str | None) -> Table:
    """Returns a row for each setting, best first. With several seeds, each has a gain over the plainest."""
    groups = grouped(runs, ())
    flags = sorted({flag for run in runs for flag in run.techniques})
    settings = [_settings(seeds[0], flags) for seeds in groups]
    keys = _telling_keys(settings)
    only_techniques_vary = bool(keys) and all(key.startswith("techniques.") for key in keys)

    rows = []
    plainness = {}
    for seeds, own in zip(groups, settings, strict=True):
        typed = " ".join(f"{key}={shown(own[key])}" for key in keys if key in own)
        label = typed or "defaults"
        if not keys:
            label = seeds[0].title
        elif only_techniques_vary:
            label = seeds[0].row_label
        rows.append(Row(label, seeds, typed=typed))
        plainness[rows[-1]] = _plainness(own, keys)
        for size, reduction in sorted({key for run in seeds for key in run.results if key[0] > 1}):
            rows.append(Row(f"{label}, {reduction} of {size}", seeds, (size, reduction)))

    with_seeds = [row for row in plainness if len(row.runs) > 1]
    if len(with_seeds) > 1:
        reference = min(with_seeds, key=plainness.__getitem__)
        for row in rows:
            if row is not reference:
                row.reference = reference
    rows.sort(key=_rank)

    shared = []
    for key, value in settings[0].items():
        if _count_distinct(settings, [key]) == 1 and value is not False:
            shared.append(f"{key}={shown(value)}")
    return Table("search", "Runs by validation score", "; ".join(shared), rows, warning=note)


def _rank(row: Row) -> float:
    return math.inf if row.validation is None else -row.validation


def _plainness(settings: _Settings, keys: list[str]) -> tuple[int, list[tuple[float, str]]]:
    """Orders rows by how many keys they set, and then by the values, so that no score chooses the reference."""
    changed = 0
    values = []
    for key in keys:
        value = settings.get(key)
        changed += value not in (None, False, _UNLESS_GIVEN.get(key))
        number = value if isinstance(value, int | float) else 0
        values.append((number, shown(value)))
    return changed, values


def _settings(run: Run, flags: list[str]) -> _Settings:
    settings: _Settings = dict(_UNLESS_GIVEN)
    for flag in flags:
        settings[f"techniques.{flag}"] = flag in run.techniques
    for key, value in storage.flattened(run.identity):
        if key not in ("seed", "task", "techniques") and not key.endswith(".scenes"):
            settings[_TYPED_AS.get(key, key)] = value
    return settings


def _telling_keys(settings: list[_Settings]) -> list[str]:
    """Returns those that differ, but none that only comes and goes with another, as a technique's settings do."""
    chosen = []
    digests = []  # The last resort.
    for key in _all_keys(settings):
        values = {shown(own[key]) for own in settings if key in own}
        if len(values) > 1 and key.endswith((".code", ".content")):
            digests.append(key)
        elif len(values) > 1:
            chosen.append(key)
    for key in [*digests, *_all_keys(settings)]:
        if _count_distinct(settings, [*chosen, key]) > _count_distinct(settings, chosen):
            chosen.append(key)
    return chosen


def _all_keys(settings: list[_Settings]) -> list[str]:
    return list(dict.fromkeys(key for own in settings for key in own))


def _count_distinct(settings: list[_Settings], keys: list[str]) -> int:
    """Returns how many of the settings these keys tell apart."""
    return len({shown(list(map(own.get, keys))) for own in settings})
