"""95% intervals for differences between rows."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean, stdev
from typing import Literal

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

BySeed = Mapping[int, Mapping[str, float]]  # Each seed's score on each test image.

NEGLIGIBLE = 0.1  # In dB. A step is negligible if its whole interval is this close to zero.
MOST_SEEDS = 1000
_WANTED_POWER = 0.8


@dataclass(frozen=True)
class Interval:
    mean: float
    margin: float | None  # None where there was only one value.
    paired_by: Literal["seed", "image", "run"]
    count: int
    deviation: float | None = None  # Of one seed's value, where that is known.
    noise_terms: int = 0  # The degrees of freedom that each seed of a factorial gives.

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


def t_interval(differences: Sequence[float], paired_by: Literal["seed", "image"]) -> Interval:
    count = len(differences)
    if count == 1:
        return Interval(fmean(differences), None, paired_by, count)
    deviation = stdev(differences)
    margin = float(stdtrit(count - 1, 0.975)) * deviation / math.sqrt(count)
    return Interval(fmean(differences), margin, paired_by, count, deviation if paired_by == "seed" else None)


def from_noise(mean: float, noise: Sequence[float], seeds: int = 1) -> Interval:
    """Returns a factorial's interval, whose variance comes from the interactions of three or more techniques.

    Pairing by seed would leave two seeds one degree of freedom, and so a far wider interval than one seed has.
    """
    deviation = math.sqrt(fmean(term**2 for term in noise))
    margin = float(stdtrit(len(noise), 0.975)) * deviation / math.sqrt(seeds)
    return Interval(mean, margin, "run", seeds, deviation, len(noise) // seeds)


def power(gain: float, deviation: float, seeds: int, noise_terms: int = 0) -> float:
    """Returns the chance that so many seeds give an interval that excludes zero, or that is negligible."""
    if deviation == 0:
        return 1.0
    error = deviation / math.sqrt(seeds)
    quantiles = (np.arange(400) + 0.5) / 400
    freedom = noise_terms * seeds or seeds - 1
    margins = stdtrit(freedom, 0.975) * error * np.sqrt(chdtri(freedom, quantiles) / freedom)

    def chance_of_a_mean_within(bound: np.ndarray) -> np.ndarray:
        return ndtr((bound - gain) / error) - ndtr((-bound - gain) / error)

    undecided = chance_of_a_mean_within(margins) - chance_of_a_mean_within((NEGLIGIBLE - margins).clip(0))
    return 1 - float(undecided.clip(0).mean())


def seeds_for_a_verdict(interval: Interval) -> int | None:
    """Returns the seeds in all that give 80% power if the gain and its variance are as measured, to `MOST_SEEDS`."""
    assert interval.deviation is not None
    chance = partial(power, interval.mean, interval.deviation, noise_terms=interval.noise_terms)
    counts = range(interval.count + 1, MOST_SEEDS + 1)
    place = bisect.bisect_left(counts, _WANTED_POWER, key=chance)
    return counts[place] if place < len(counts) else None


def contrast(terms: Sequence[tuple[float, BySeed]]) -> Interval | None:
    """Returns the interval of a weighted sum of rows, such as one minus another, over the seeds that all have.

    With one seed the pairs are test images. That interval says nothing about how training varies.
    """
    seeds = sorted(set.intersection(*(set(scores) for _, scores in terms)))
    if not seeds:
        return None
    by_seed = []
    for seed in seeds:
        by_image = []
        for image in terms[0][1][seed]:
            by_image.append(math.fsum(weight * scores[seed][image] for weight, scores in terms))
        by_seed.append(fmean(by_image))
    if len(seeds) == 1:
        return t_interval(by_image, "image")
    return t_interval(by_seed, "seed")
