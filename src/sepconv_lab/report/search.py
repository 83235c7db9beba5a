"""Any trainings as a table: rows named by what differs, and ranked by validation score, never by a benchmark's."""

import math
from collections.abc import Iterator
from typing import Any

from sepconv_lab.report.captions import shown
from sepconv_lab.report.records import Run, grouped
from sepconv_lab.report.table import Row, Table
from sepconv_lab.utils import storage
from sepconv_lab.utils.storage import flattened

# Where an identity and a command line name a thing differently.
_TYPED_AS = {
    "steps": "trainer.max_steps",
    "architecture.name": "architecture",
    "data.name": "data",
    "data.fingerprint": "data.content",
    "loss.name": "loss",
}
_UNLESS_GIVEN = {"loss": "l1", "architecture": "sepconv", "warm_up.steps": 0}


def _settings(run: Run, flags: set[str]) -> dict[str, Any]:
    identity = {key: value for key, value in run.identity.items() if key not in ("seed", "task", "techniques")}
    typed = {_TYPED_AS.get(key, key): value for key, value in flattened(identity) if not key.endswith(".scenes")}
    return _UNLESS_GIVEN | {f"techniques.{flag}": flag in run.techniques for flag in sorted(flags)} | typed


def _telling_keys(settings: list[dict[str, Any]]) -> list[str]:
    """Those that differ. One that only comes and goes with another, as a technique's settings do, says nothing."""
    keys = list(dict.fromkeys(key for each in settings for key in each))
    differing = [key for key in keys if len({shown(each[key]) for each in settings if key in each}) > 1]
    # A digest is the last resort.
    digests = [key for key in differing if key.endswith((".code", ".content"))]
    chosen = [key for key in differing if key not in digests]
    for key in [*digests, *keys]:
        if _distinct(settings, [*chosen, key]) > _distinct(settings, chosen):
            chosen.append(key)
    return chosen


def _distinct(settings: list[dict[str, Any]], keys: list[str]) -> int:
    return len({tuple(shown(each.get(key)) for key in keys) for each in settings})


def search(runs: list[Run]) -> Iterator[Table]:
    """One table for each validation set, since scores on different samples cannot be ranked together."""
    by_set: dict[str, list[Run]] = {}
    for run in (each for each in runs if each.trained and each.validation):
        by_set.setdefault(storage.digest(run.validation_set), []).append(run)
    sets = [each[0].validation_set for each in by_set.values()]
    differing = [key for key in dict.fromkeys(key for each in sets for key in each) if _distinct(sets, [key]) > 1]
    tables = list(by_set.values()) or [[]]
    tables[0] += [run for run in runs if run.trained and not run.validation]  # They have no rank.
    for same in filter(None, tables):
        own = ", ".join(f"{key}={shown(same[0].validation_set.get(key))}" for key in differing)
        note = f"Runs on other validation sets are in other tables. This one has {own}." if differing else None
        yield ranked(same, note)


def ranked(runs: list[Run], note: str | None) -> Table:
    groups = grouped(runs, ())
    flags = {flag for run in runs for flag in run.techniques}
    settings = [_settings(group[0], flags) for group in groups]
    keys, rows = _telling_keys(settings), []
    for group, own in zip(groups, settings, strict=True):
        label = " ".join(f"{key}={shown(own[key])}" for key in keys if key in own) or (
            "defaults" if keys else group[0].name
        )
        ensembles = sorted({key for run in group for key in run.results if key[0] > 1})
        rows += [Row(label, group), *(Row(f"{label}, {key[1]} of {key[0]}", group, key) for key in ensembles)]
    rows.sort(key=lambda row: math.inf if row.validation is None else -row.validation)
    shared = {
        key: value for key, value in settings[0].items() if _distinct(settings, [key]) == 1 and value is not False
    }
    caption = "; ".join(f"{key}={shown(value)}" for key, value in shared.items())
    return Table("search", "Runs by validation score", caption, rows, warning=note)
