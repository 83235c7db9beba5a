"""A sheet, and how one score, gain or count of seeds is written in it."""

from dataclasses import dataclass, replace

from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.records import Column
from sepconv_lab.report.statistics import Interval
from sepconv_lab.report.table import Effect, Row, gain, shared_seeds

GAP = "-"
Group = tuple[str, list[str]]  # A benchmark's label or "", and the headings of the columns under it.

_PAIRING_MARKS = {"seed": "", "image": " †", "run": " §"}


@dataclass(frozen=True)
class Sheet:
    title: str
    groups: list[Group]
    rows: list[list[str]]
    notes: list[str]
    best: frozenset[tuple[int, int]] = frozenset()  # The row and column of each best score.

    @property
    def columns(self) -> list[tuple[str, str]]:
        """Each one's group and heading."""
        return [(group, name) for group, names in self.groups for name in names]

    @property
    def headings(self) -> list[str]:
        """In one line, with each group's label before its first column."""
        headings = []
        for group, names in self.groups:
            first = f"{group} {names[0]}" if group else names[0]
            headings += [first, *names[1:]]
        return headings


def with_best(sheet: Sheet, metric: str, is_higher_better: bool, measured: int) -> Sheet:
    """Marks the best of the first `measured` rows in each column of scores, as they are rounded."""
    choose = max if is_higher_better else min
    best = set()
    for column, (group, name) in enumerate(sheet.columns):
        if name not in (metric_title(metric), "mean of 8") or group == "validation":
            continue
        scores = {}
        for row, cells in enumerate(sheet.rows[:measured]):
            number = cells[column].partition(" ")[0]
            if number[-1:].isdigit():
                scores[row] = float(number)
        for row, score in scores.items():
            if len(scores) > 1 and score == choose(scores.values()):
                best.add((row, column))
    return replace(sheet, best=frozenset(best))


def digits_of(metric: str) -> int:
    return 2 if metric.endswith("psnr") or metric in ("ie", "mae") else 4


def number_cell(value: float | None, form: str) -> str:
    return GAP if value is None else format(value, form)


def score_cell(row: Row, column: Column, metric: str) -> str:
    value = row.mean(column, metric)
    if value is None and row.out_of_memory(column):
        return "OOM"
    if value is None:
        return "plateau" if row.left_out else GAP
    cell = f"{value:.{digits_of(metric)}f}"
    if saw_neighbours(row, column):
        cell += " ‡"
    if was_trained_on(row, column):
        cell += " ¶"
    seeds = len(row.by_seed(column, metric))
    if seeds != len(row.scored):
        cell += f" (n={seeds})"
    return cell


def was_trained_on(row: Row, column: Column) -> bool:
    return any(entry.get("trained_on") for entry in row.entries(column).values())


def saw_neighbours(row: Row, column: Column) -> bool:
    return any("frames_seen" in entry for entry in row.entries(column).values())


def effect_cell(effect: Effect | None, column: Column, metric: str) -> str:
    if effect is None:
        return ""
    return interval_cell(effect.interval(column, metric), digits_of(metric)) + seeds_mark(effect, column, metric)


def interval_cell(interval: Interval | None, digits: int) -> str:
    if interval is None:
        return GAP
    cell = f"{round(interval.mean, digits) + 0.0:+.{digits}f}"  # Adding zero drops the sign of -0.
    if interval.margin is not None:
        cell += f" ± {interval.margin:.{digits}f}"
    cell += _PAIRING_MARKS[interval.paired_by]
    is_tested = interval.margin is not None or interval.paired_by == "image"
    if is_tested and not interval.excludes_zero:
        cell += " ns"
    return cell


def seeds_mark(effect: Effect, column: Column, metric: str) -> str:
    """Returns the number of shared seeds where rows have others too: a gain is then not the difference of the means."""
    scores = effect.scores(lambda row: row.by_seed(column, metric))
    shared = len(shared_seeds(scores))
    if 0 < shared < max(map(len, scores.values())):
        return f" (n={shared})"
    return ""


def paper_cell(row: Row, column: Column) -> str:
    if column.name not in row.published:
        return ""
    cell = f"{row.published[column.name]:.2f}"
    effect = gain(row)
    if effect and effect.published(column) is not None:
        cell += f" ({effect.published(column):+.2f})"
    return cell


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
