"""What a table is, before it has a format."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from statistics import fmean
from typing import Any, TypeVar

from sepconv_lab.report.published import Published
from sepconv_lab.report.records import PLAIN, Column, EnsembleKey, Run
from sepconv_lab.report.statistics import BySeed, Interval, contrast, from_noise, t_interval
from sepconv_lab.runs.folder import validation_psnr

T = TypeVar("T")

_BENCHMARK_ORDER = ("middlebury", "vimeo90k", "ucf101", "xiph_1k", "xiph_2k", "synthetic")
_FEWEST_NOISE_TERMS = 5
_COUNT_PLATEAUED_RUNS = ("methods", "search", "warm_up", "comparison")  # In these kinds, a plateau is a result.


class MathLabel(str):
    """A label in which the user has asked for `$...$` to be maths."""

    __slots__ = ()


@dataclass(eq=False)
class Row:
    """Runs that differ in nothing but their seed."""

    label: str
    runs: list[Run]
    ensemble: EnsembleKey = PLAIN
    reference: "Row | None" = None  # What its gain is measured from.
    published: Published = field(default_factory=dict)
    typed: str = ""  # The overrides that tell it from the other rows of a search.
    counts_plateaued_runs: bool = False
    profile: dict[str, Any] | None = None  # From `sepconv-lab profile`. It is empty if only other rows have one.

    @property
    def counted(self) -> list[Run]:
        return [run for run in self.runs if self.counts_plateaued_runs or not run.is_plateaued]

    @property
    def left_out(self) -> list[Run]:
        """The runs that plateaued. Whether one does is mostly chance, and would swamp a technique's effect."""
        if self.counts_plateaued_runs:
            return []
        return [run for run in self.runs if run.is_plateaued and self.ensemble in run.results]

    @property
    def scored(self) -> list[Run]:
        return [run for run in self.counted if self.ensemble in run.results]

    @property
    def is_trained(self) -> bool:
        return all(run.trained for run in self.runs)

    @property
    def validation(self) -> float | None:
        """The mean PSNR at the end of training."""
        return _mean([validation_psnr(run.curves) for run in self.runs])

    def entries(self, column: Column) -> dict[int, dict[str, Any]]:
        """Returns each counted seed's entry of results.json for this benchmark, which is empty if it has none."""
        return {run.seed: run.scores(self.ensemble, column) for run in self.counted}

    def by_seed(self, column: Column, metric: str) -> BySeed:
        """Returns each image's score, for the seeds that have the metric on all images."""
        scores = {}
        for seed, entry in self.entries(column).items():
            by_image = {name: sample.get(metric) for name, sample in entry.get("samples", {}).items()}
            if by_image and None not in by_image.values():
                scores[seed] = by_image
        return scores

    def split_by_seed(self, column: Column, part: str) -> dict[int, float]:
        """Returns each seed's PSNR on one part of the pixels, such as the occluded ones."""
        scores = {}
        for seed, entry in self.entries(column).items():
            if part in entry.get("splits", {}):
                scores[seed] = entry["splits"][part]["psnr"]
        return scores

    def mean(self, column: Column, key: str) -> float | None:
        return _mean([entry.get(key) for entry in self.entries(column).values()])

    def cost(self, key: str) -> float | None:
        return _mean([run.results[self.ensemble].get(key) for run in self.scored])

    def costs(self, columns: list[Column]) -> dict[str, float]:
        """Returns the cost of one frame: as it was profiled, or else as the first benchmark was scored."""
        costs = {}
        parameters = self.cost("parameters")
        if parameters is not None:
            costs["parameters"] = parameters
        if self.profile:
            costs["GFLOP"] = self.profile["flops"] / 1e9
            costs["ms"] = 1000 * self.profile["seconds"]
            costs["MB"] = self.profile["peak_bytes"] / 1e6
        elif columns and self.profile is None:
            seconds = self.mean(columns[0], "seconds_per_frame")
            if seconds:
                costs["ms"] = 1000 * seconds
        return costs

    def out_of_memory(self, column: Column) -> bool:
        return any("error" in run.scores(self.ensemble, column) for run in self.runs)


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


@dataclass(frozen=True)
class Effect:
    """A weighted sum of rows: a step's gain, or a factorial's main effect or interaction."""

    label: str
    terms: list[tuple[float, Row]]
    noise: list["Effect"] = field(default_factory=list)  # Sums of the same weights that should be zero.

    def scores(self, of_row: Callable[[Row], Mapping[int, T]]) -> dict[Row, Mapping[int, T]]:
        """Returns each row's scores by seed. A method that was only scored has one result for all its rivals' seeds."""
        scores = {row: of_row(row) for _, row in self.terms}
        seeds: set[int] = set()
        for row, by_seed in scores.items():
            if row.is_trained:
                seeds.update(by_seed)
        for row, by_seed in scores.items():
            if by_seed and not row.is_trained:
                scores[row] = dict.fromkeys(seeds or [0], by_seed[0])
        return scores

    def total(self, values: Mapping[Row, float]) -> float:
        return sum(weight * values[row] for weight, row in self.terms)

    def split_interval(self, column: Column, part: str) -> Interval | None:
        scores = self.scores(lambda row: row.split_by_seed(column, part))
        totals = []
        for seed in shared_seeds(scores):
            totals.append(self.total({row: by_seed[seed] for row, by_seed in scores.items()}))
        return t_interval(totals, "seed") if totals else None

    def interval(self, column: Column, metric: str) -> Interval | None:
        scores = self.scores(lambda row: row.by_seed(column, metric))
        paired = contrast([(weight, scores[row]) for weight, row in self.terms])
        if paired is None or len(self.noise) < _FEWEST_NOISE_TERMS:
            return paired
        seeds = shared_seeds(scores)
        noise = []
        for seed in seeds:
            means = {row: fmean(by_seed[seed].values()) for row, by_seed in scores.items()}
            noise += [effect.total(means) for effect in self.noise]
        return from_noise(paired.mean, noise, len(seeds))

    def published(self, column: Column) -> float | None:
        """Returns the same sum of the paper's figures, if it has them all."""
        figures = {}
        for _, row in self.terms:
            figure = row.published.get(column.name)
            if figure is None or not column.complete:
                return None
            figures[row] = figure
        return self.total(figures)


def shared_seeds(scores: Mapping[Row, Mapping[int, Any]]) -> list[int]:
    return sorted(set.intersection(*map(set, scores.values())))


def gain(row: Row) -> Effect | None:
    if row.reference is None:
        return None
    return Effect(row.label, [(1, row), (-1, row.reference)])


@dataclass(frozen=True)
class Table:
    kind: str
    title: str
    setting: str  # What all its runs share.
    rows: list[Row]
    factorial_effects: list[Effect] = field(default_factory=list)
    warning: str | None = None
    notes: list[str] = field(default_factory=list)
    baseline: Row | None = None  # The user's choice, from which every gain is then measured.
    only_columns: tuple[str, ...] = ()
    only_metrics: tuple[str, ...] = ()
    shows_cost: bool = False

    def __post_init__(self) -> None:
        """If all runs plateaued, they are the table."""
        all_plateaued = all(run.is_plateaued for run in self.runs if run.trained and run.results)
        for row in self.rows:
            row.counts_plateaued_runs = all_plateaued or self.kind in _COUNT_PLATEAUED_RUNS

    @property
    def runs(self) -> list[Run]:
        return [run for row in self.rows for run in row.runs]

    @property
    def scored_runs(self) -> list[Run]:
        return [run for row in self.rows for run in row.scored]

    @property
    def scored_rows(self) -> list[Row]:
        return [row for row in self.rows if row.scored]

    @property
    def has_gains(self) -> bool:
        return any(row.reference for row in self.rows)

    @property
    def effects(self) -> list[Effect]:
        return self.factorial_effects or list(filter(None, map(gain, self.rows)))

    def intervals(self, metric: str) -> list[Interval]:
        """Returns those of all its effects on all its benchmarks."""
        columns = self.columns
        found = [effect.interval(column, metric) for effect in self.effects for column in columns]
        return list(filter(None, found))

    def _entries(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for row in self.rows:
            for run in row.runs:
                yield from run.entries(row.ensemble)

    def blending(self, column: Column, metric: str) -> float | None:
        """Returns the score of the mean of the two frames."""
        for _, entry in self._entries():
            if entry["fingerprint"] == column.fingerprint and metric in entry.get("blend", {}):
                return entry["blend"][metric]
        return None

    @property
    def metrics(self) -> dict[str, bool]:
        """Those to show, and whether higher is better."""
        usual = {"psnr": True, "ssim": True}
        for _, entry in self._entries():
            for name, metric in entry.get("metrics", {}).items():
                usual[name] = metric["higher_is_better"]
        known = usual | {"ie": False, "mae": False}
        return {name: known[name] for name in self.only_metrics if name in known} or usual

    @property
    def columns(self) -> list[Column]:
        found: dict[str, Column] = {}
        for name, entry in self._entries():
            fingerprint = entry["fingerprint"]
            if "count" in entry or fingerprint not in found:  # One that ran out of memory has no count.
                count = entry.get("count")
                found[fingerprint] = Column(name, fingerprint, count, entry["published_count"], entry.get("folder"))
        shown = [column for column in found.values() if column.name in self.only_columns or not self.only_columns]
        order = self.only_columns or _BENCHMARK_ORDER

        def place(column: Column) -> tuple[int, str, int]:
            return (*order, column.name).index(column.name), column.name, -(column.count or 0)

        return sorted((_told_apart(column, shown) for column in shown), key=place)


def _told_apart(column: Column, columns: list[Column]) -> Column:
    """Marks a column that shares its label: by the folder above it if that is enough, and otherwise by its content."""
    parents = [_parent(other) for other in columns if other.label == column.label]
    if len(parents) == 1:
        return column
    if all(parents) and len(set(parents)) == len(parents):
        return replace(column, which=_parent(column))
    return replace(column, which=column.fingerprint[:6])


def _parent(column: Column) -> str:
    return PurePath(column.folder or "").parent.name
