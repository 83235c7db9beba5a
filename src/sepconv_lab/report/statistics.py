"""95% intervals for differences between rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Literal

from scipy.special import stdtrit

BySeed = Mapping[int, Mapping[str, float]]  # Each seed's score on each test image.


@dataclass(frozen=True)
class Interval:
    mean: float
    margin: float | None  # None where there was only one value.
    paired_by: Literal["seed", "image"]
    count: int

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


def t_interval(differences: Sequence[float], paired_by: Literal["seed", "image"]) -> Interval:
    count = len(differences)
    margin = float(stdtrit(count - 1, 0.975)) * stdev(differences) / math.sqrt(count) if count > 1 else None
    return Interval(fmean(differences), margin, paired_by, count)


def contrast(terms: Sequence[tuple[float, BySeed]]) -> Interval | None:
    """A weighted sum of rows, such as one minus another, over the seeds that all of them have.

    With one seed the pairs are test images. That interval says nothing about how training varies.
    """
    seeds = sorted(set.intersection(*(set(scores) for _, scores in terms)))
    if not seeds:
        return None
    by_image = [
        [math.fsum(weight * scores[seed][image] for weight, scores in terms) for image in terms[0][1][seed]]
        for seed in seeds
    ]
    return t_interval(list(map(fmean, by_image)), "seed") if len(seeds) > 1 else t_interval(by_image[0], "image")
