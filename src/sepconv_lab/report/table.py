"""What a table is, before it has a format."""

from collections.abc import Callable, Mapping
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
    counts_plateaued_runs: bool = False
    profile: dict[str, Any] | None = None  # From `sepconv-lab profile`. It is empty if only other rows have one.

    @property
    def counted(self) -> list[Run]:
        return [run for run in self.runs if self.counts_plateaued_runs or not run.is_plateaued]

    @property
    def left_out(self) -> list[Run]:
        """Whether a run leaves the plateau is mostly chance, and would swamp a technique's effect."""
        return [
            run
            for run in self.runs
            if run.is_plateaued and not self.counts_plateaued_runs and self.ensemble in run.results
        ]

    @property
    def scored(self) -> list[Run]:
        return [run for run in self.counted if self.ensemble in run.results]

    def by_seed(self, column: Column, metric: str) -> BySeed:
        found = {run.seed: run.scores(self.ensemble, column).get("samples") for run in self.counted}
        return {
            seed: {name: each[metric] for name, each in samples.items()}
            for seed, samples in found.items()
            if samples and all(metric in each for each in samples.values())
        }

    def split_by_seed(self, column: Column, part: str) -> dict[int, float]:
        found = {run.seed: run.scores(self.ensemble, column).get("splits", {}) for run in self.counted}
        return {seed: splits[part]["psnr"] for seed, splits in found.items() if part in splits}

    @property
    def is_trained(self) -> bool:
        return all(run.trained for run in self.runs)

    def mean(self, column: Column, key: str) -> float | None:
        values = [scores[key] for run in self.counted if key in (scores := run.scores(self.ensemble, column))]
        return fmean(values) if values else None

    @property
    def validation(self) -> float | None:
        """The PSNR at the end of training."""
        scores = [score for run in self.runs if (score := validation_psnr(run.curves)) is not None]
        return fmean(scores) if scores else None

    def cost(self, key: str) -> float | None:
        values = [value for run in self.scored if (value := run.results[self.ensemble].get(key)) is not None]
        return fmean(values) if values else None

    def costs(self, columns: list[Column]) -> dict[str, float]:
        """Of one frame: as it was profiled, or else as the first benchmark was scored."""
        found = {"parameters": self.cost("parameters")}
        if own := self.profile:
            found |= {"GFLOP": own["flops"] / 1e9, "ms": 1000 * own["seconds"], "MB": own["peak_bytes"] / 1e6}
        elif columns and own is None and (seconds := self.mean(columns[0], "seconds_per_frame")):
            found["ms"] = 1000 * seconds
        return {name: each for name, each in found.items() if each is not None}

    def out_of_memory(self, column: Column) -> bool:
        return any("error" in run.scores(self.ensemble, column) for run in self.runs)


@dataclass(frozen=True)
class Effect:
    """A weighted sum of rows: a step's gain, or a factorial's main effect or interaction."""

    label: str
    terms: list[tuple[float, Row]]
    noise: list["Effect"] = field(default_factory=list)  # Sums of the same weights that should be zero.

    def scores(self, of_row: Callable[[Row], Mapping[int, T]]) -> dict[Row, Mapping[int, T]]:
        """By seed. A method that was only scored has the same result whatever the seed of its rival."""
        found = {row: of_row(row) for _, row in self.terms}
        seeds = {seed for row, each in found.items() if row.is_trained for seed in each} or {0}
        return {
            row: each if row.is_trained or not each else dict.fromkeys(seeds, each[0]) for row, each in found.items()
        }

    def split_interval(self, column: Column, part: str) -> Interval | None:
        scores = self.scores(lambda row: row.split_by_seed(column, part))
        seeds = sorted(set.intersection(*map(set, scores.values())))
        sums = [sum(weight * scores[row][seed] for weight, row in self.terms) for seed in seeds]
        return t_interval(sums, "seed") if sums else None

    def interval(self, column: Column, metric: str) -> Interval | None:
        scores = self.scores(lambda row: row.by_seed(column, metric))
        found = contrast([(weight, scores[row]) for weight, row in self.terms])
        if found is None or len(self.noise) < _FEWEST_NOISE_TERMS:
            return found
        seeds, noise = sorted(set.intersection(*map(set, scores.values()))), list[float]()
        for seed in seeds:
            means = {row: fmean(each[seed].values()) for row, each in scores.items()}
            noise += [sum(weight * means[row] for weight, row in each.terms) for each in self.noise]
        return from_noise(found.mean, noise, len(seeds))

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
    notes: list[str] = field(default_factory=list)
    baseline: Row | None = None  # The user's choice, from which every gain is then measured.
    only_columns: tuple[str, ...] = ()
    only_metrics: tuple[str, ...] = ()
    shows_cost: bool = False

    def __post_init__(self) -> None:
        """If all runs plateaued, they are the table. In the curriculum's table, a plateau is the result."""
        trained = [run for row in self.rows for run in row.runs if run.trained and run.results]
        for row in self.rows:
            row.counts_plateaued_runs = self.kind in ("methods", "search", "warm_up", "comparison") or all(
                run.is_plateaued for run in trained
            )

    def blending(self, column: Column, metric: str) -> float | None:
        entries = (run.scores(row.ensemble, column) for row in self.rows for run in row.runs)
        return next((entry["blend"][metric] for entry in entries if metric in entry.get("blend", {})), None)

    @property
    def metrics(self) -> dict[str, bool]:
        """Those to show, and whether higher is better."""
        entries = (entry for row in self.rows for run in row.runs for _, entry in run.entries(row.ensemble))
        others = {
            name: each["higher_is_better"] for entry in entries for name, each in entry.get("metrics", {}).items()
        }
        found = {"psnr": True, "ssim": True} | others
        known = found | {"ie": False, "mae": False}
        return {name: known[name] for name in self.only_metrics if name in known} or found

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
                            name,
                            entry["fingerprint"],
                            entry.get("count"),
                            entry["published_count"],
                            entry.get("folder"),
                        )
        order = self.only_columns or _BENCHMARK_ORDER
        shown = [each for each in found.values() if each.name in self.only_columns or not self.only_columns]
        return sorted(
            (_told_apart(each, shown) for each in shown),
            key=lambda column: ((*order, column.name).index(column.name), column.name, -(column.count or 0)),
        )


def _told_apart(column: Column, columns: list[Column]) -> Column:
    """By the folder above it if that is enough, and otherwise by its content."""
    parents = [PurePath(each.folder or "").parent.name for each in columns if each.label == column.label]
    if len(parents) == 1:
        return column
    is_enough = all(parents) and len(set(parents)) == len(parents)
    return replace(column, which=PurePath(column.folder or "").parent.name if is_enough else column.fingerprint[:6])
