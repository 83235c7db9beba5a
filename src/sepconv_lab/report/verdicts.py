"""The verdict on a gain, in words."""

from sepconv_lab.report.statistics import MOST_SEEDS, NEGLIGIBLE, Interval, seeds_for_a_verdict


def verdict(interval: Interval | None) -> str:
    if interval is None or interval.margin is None or interval.deviation is None:
        return "needs 2 seeds"
    low = interval.mean - interval.margin
    high = interval.mean + interval.margin
    if low > -NEGLIGIBLE and high < NEGLIGIBLE:
        return f"negligible: {low:+.2f} to {high:+.2f}"
    if high < 0:
        return f"hurts, by {-high:.2f} to {-low:.2f}"
    if low > 0:
        return f"helps, by {low:.2f} to {high:.2f}"
    seeds = seeds_for_a_verdict(interval)
    needed = f"over {MOST_SEEDS:,} seeds"
    if seeds is not None:
        needed = f"about {plural(seeds - interval.count, 'more seed')}"
    return f"inconclusive: {low:+.2f} to {high:+.2f}; needs {needed}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
