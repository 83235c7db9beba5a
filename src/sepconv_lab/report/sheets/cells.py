"""How one score, gain or count of seeds is written."""

from sepconv_lab.report.records import Column
from sepconv_lab.report.statistics import Interval
from sepconv_lab.report.table import Effect, Row, gain

GAP = "-"


def digits_of(metric: str) -> int:
    return 2 if metric.endswith("psnr") or metric in ("ie", "mae") else 4


def score_cell(row: Row, column: Column, metric: str) -> str:
    value = row.mean(column, metric)
    if value is None:
        return "OOM" if row.out_of_memory(column) else "plateau" if row.left_out else GAP
    seeds = len(row.by_seed(column, metric))
    cell = f"{value:.{digits_of(metric)}f}"
    if saw_neighbours(row, column):
        cell += " ‡"
    if was_trained_on(row, column):
        cell += " ¶"
    if seeds != len(row.scored):
        cell += f" (n={seeds})"
    return cell


def was_trained_on(row: Row, column: Column) -> bool:
    return any(run.scores(row.ensemble, column).get("trained_on") for run in row.scored)


def saw_neighbours(row: Row, column: Column) -> bool:
    return any("frames_seen" in run.scores(row.ensemble, column) for run in row.scored)


def effect_cell(effect: Effect | None, column: Column, metric: str) -> str:
    return (
        interval_cell(effect.interval(column, metric), digits_of(metric)) + shared_seeds(effect, column, metric)
        if effect
        else ""
    )


def interval_cell(interval: Interval | None, digits: int) -> str:
    if interval is None:
        return GAP
    is_tested = interval.margin is not None or interval.paired_by == "image"
    margin = "" if interval.margin is None else f" ± {interval.margin:.{digits}f}"
    return (
        f"{round(interval.mean, digits) + 0.0:+.{digits}f}{margin}"  # Adding zero drops the sign of -0.
        + {"image": " †", "run": " §"}.get(interval.paired_by, "")
        + " ns" * (is_tested and not interval.excludes_zero)
    )


def shared_seeds(effect: Effect | None, column: Column, metric: str) -> str:
    """Where rows have different seeds, a gain is not the difference of their means."""
    seeds = list(map(set, effect.scores(lambda row: row.by_seed(column, metric)).values())) if effect else [set()]
    shared = set.intersection(*seeds)
    return f" (n={len(shared)})" if shared and any(each != seeds[0] for each in seeds) else ""


def paper_cell(row: Row, column: Column) -> str:
    if column.name not in row.published:
        return ""
    step = effect.published(column) if (effect := gain(row)) else None
    return f"{row.published[column.name]:.2f}" + ("" if step is None else f" ({step:+.2f})")


def seeds_cell(row: Row) -> str:
    """Returns the number of seeds in the row's means, and what went wrong with any."""
    counted = row.scored or [run for run in row.counted if run.curves and not run.results]  # A search needs no scores.
    faults = {
        "+{} plateaued": len(row.left_out),
        "{} plateaued": sum(run.is_plateaued for run in counted),
        "{} came apart": sum(run.came_apart for run in counted),
    }
    remarks = [phrase.format(count) for phrase, count in faults.items() if count]
    if not remarks:
        return str(len(counted))
    return f"{len(counted)} ({', '.join(remarks)})"
