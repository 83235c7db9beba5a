"""Compares two probes. A probe is a few lists of numbers that show what a training's code computes."""

from collections.abc import Mapping, Sequence

Probe = dict[str, list[float]]

PARTS_WITH_DATA = ("sampling", "prediction", "loss", "gradients")

# Of a part's largest number. Other vector instructions and thread counts changed them by up to 7e-5 in ten networks,
# and the gradients by up to 3e-3. Scaling one input of those networks by 0.95 changed the gradients by 2e-2 or more.
_TOLERANCE = 1e-3
_TOLERANCES = {"gradients": 1e-2}


def differing_parts(stored: Mapping[str, Sequence[float]], found: Mapping[str, Sequence[float]]) -> list[str]:
    """A part that only one of them has says nothing, so a later release can add parts."""
    shared = [part for part in stored if part in found]
    return [part for part in shared if not _agree(stored[part], found[part], _TOLERANCES.get(part, _TOLERANCE))]


def _agree(first: Sequence[float], second: Sequence[float], tolerance: float) -> bool:
    if len(first) != len(second):
        return False
    largest = max(map(abs, first), default=0)
    return all(abs(one - other) <= tolerance * largest for one, other in zip(first, second, strict=True))
