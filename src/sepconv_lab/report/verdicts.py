"""The verdict on each gain, and how quickly each row learnt."""

import math
from statistics import fmean

from sepconv_lab.report.records import Run
from sepconv_lab.report.statistics import MOST_SEEDS, NEGLIGIBLE, Interval, seeds_for_a_verdict
from sepconv_lab.report.table import Row, Table

_BELOW_THE_WEAKEST = (1.0, 0.25)  # In dB.


def verdict(interval: Interval | None) -> str:
    if interval is None or interval.margin is None or interval.deviation is None:
        return "needs 2 seeds"
    low, high = interval.mean - interval.margin, interval.mean + interval.margin
    if low > -NEGLIGIBLE and high < NEGLIGIBLE:
        return f"negligible: {low:+.2f} to {high:+.2f}"
    if high < 0:
        return f"hurts, by {-high:.2f} to {-low:.2f}"
    if low > 0:
        return f"helps, by {low:.2f} to {high:.2f}"
    seeds = seeds_for_a_verdict(interval)
    more = f"over {MOST_SEEDS:,} seeds" if seeds is None else f"about {plural(seeds - interval.count, 'more seed')}"
    return f"inconclusive: {low:+.2f} to {high:+.2f}; needs {more}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def trained_rows(table: Table) -> list[Row]:
    """Those with curves, each training once."""
    rows = {id(row.runs[0]): row for row in reversed(table.rows) if any(run.validation for run in row.runs)}
    return list(reversed(rows.values()))


def targets(rows: list[Row]) -> list[float]:
    """Validation scores that every row ends above, leaving aside runs that never found motion."""
    finals = [[run.validation[-1][1] for run in row.runs if run.validation and not run.is_plateaued] for row in rows]
    weakest = min((fmean(each) for each in finals if each), default=None)
    return [] if weakest is None else [math.floor(10 * (weakest - margin)) / 10 for margin in _BELOW_THE_WEAKEST]


def steps_to_reach(runs: list[Run], target: float) -> str:
    """The mean and the range over seeds. Runs that plateaued count here, since being slow is what is measured."""
    found = [run.steps_to_reach(target) for run in runs if run.validation]
    reached = [step for step in found if step is not None]
    if not reached:
        return "never"
    spread = f" ({min(reached):,} to {max(reached):,})" if min(reached) < max(reached) else ""
    missed = f"; never in {len(found) - len(reached)} of {len(found)}" if len(reached) < len(found) else ""
    return f"{fmean(reached):,.0f}{spread}{missed}"
