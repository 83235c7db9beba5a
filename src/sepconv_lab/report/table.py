"""What a table is, before it has a format."""

from dataclasses import dataclass, field
from statistics import fmean

from sepconv_lab.report.published import Published
from sepconv_lab.report.records import PLAIN, Column, EnsembleKey, Run
from sepconv_lab.report.statistics import BySeed, Interval, contrast

_BENCHMARK_ORDER = ("middlebury", "vimeo90k", "ucf101", "xiph_1k", "xiph_2k", "synthetic")


@dataclass(frozen=True, eq=False)
class Row:
    """Runs that differ in nothing but their seed."""

    label: str
    runs: list[Run]
    ensemble: EnsembleKey = PLAIN
    reference: "Row | None" = None  # What its gain is measured from.
    published: Published = field(default_factory=dict)

    @property
    def scored(self) -> list[Run]:
        return [run for run in self.runs if self.ensemble in run.results]

    def by_seed(self, column: Column, metric: str) -> BySeed:
        found = {run.seed: run.scores(self.ensemble, column).get("samples") for run in self.runs}
        return {
            seed: {name: each[metric] for name, each in samples.items()} for seed, samples in found.items() if samples
        }

    def mean(self, column: Column, key: str) -> float | None:
        values = [scores[key] for run in self.runs if key in (scores := run.scores(self.ensemble, column))]
        return fmean(values) if values else None

    def cost(self, key: str) -> float | None:
        values = [value for run in self.scored if (value := run.results[self.ensemble].get(key)) is not None]
        return fmean(values) if values else None

    def out_of_memory(self, column: Column) -> bool:
        return any("error" in run.scores(self.ensemble, column) for run in self.runs)


@dataclass(frozen=True)
class Effect:
    """A weighted sum of rows: a step's gain, or a factorial's main effect or interaction."""

    label: str
    terms: list[tuple[float, Row]]

    def interval(self, column: Column, metric: str) -> Interval | None:
        return contrast([(weight, row.by_seed(column, metric)) for weight, row in self.terms])

    def published(self, column: Column) -> float | None:
        values = [row.published.get(column.name) for _, row in self.terms]
        if not column.complete or None in values:
            return None
        return sum(weight * (value or 0) for (weight, _), value in zip(self.terms, values, strict=True))


def gain(row: Row) -> Effect | None:
    return Effect(row.label, [(1, row), (-1, row.reference)]) if row.reference else None


@dataclass(frozen=True)
class Table:
    kind: str
    title: str
    setting: str  # What all its runs share.
    rows: list[Row]
    factorial_effects: list[Effect] = field(default_factory=list)
    warning: str | None = None

    @property
    def effects(self) -> list[Effect]:
        return self.factorial_effects or [effect for row in self.rows if (effect := gain(row))]

    @property
    def columns(self) -> list[Column]:
        found: dict[str, Column] = {}
        for row in self.rows:
            for run in row.runs:
                for name, entry in run.entries(row.ensemble):
                    if "count" in entry or entry["fingerprint"] not in found:
                        found[entry["fingerprint"]] = Column(
                            name, entry["fingerprint"], entry.get("count"), entry["published_count"]
                        )
        return sorted(
            found.values(),
            key=lambda column: ((*_BENCHMARK_ORDER, column.name).index(column.name), -(column.count or 0)),
        )
