"""A table as plain text, before any format escapes it."""

from dataclasses import dataclass, replace

from sepconv_lab.report.captions import metric_title


@dataclass(frozen=True)
class Sheet:
    title: str
    groups: list[tuple[str, list[str]]]  # Headings: a benchmark or "", and the columns under it.
    rows: list[list[str]]
    notes: list[str]
    best: frozenset[tuple[int, int]] = frozenset()  # The row and column of each best score.

    @property
    def headings(self) -> list[str]:
        return [
            f"{group} {name}" if group and not index else name
            for group, names in self.groups
            for index, name in enumerate(names)
        ]


def with_best(sheet: Sheet, metric: str, is_higher_better: bool, measured: int) -> Sheet:
    """In each column of scores, among the first `measured` rows, as they are rounded."""
    best, names = set[tuple[int, int]](), [(group, name) for group, names in sheet.groups for name in names]
    for index, (group, name) in enumerate(names):
        if name in (metric_title(metric), "mean of 8") and group != "validation":
            cells = {number: row[index].partition(" ")[0] for number, row in enumerate(sheet.rows[:measured])}
            scores = {number: float(each) for number, each in cells.items() if each[-1:].isdigit()}
            top = (max if is_higher_better else min)(scores.values(), default=None)
            best |= {(number, index) for number, score in scores.items() if score == top and len(scores) > 1}
    return replace(sheet, best=frozenset(best))
