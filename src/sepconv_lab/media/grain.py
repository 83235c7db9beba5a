"""Gives a new frame the grain of its neighbours. Mixing two frames averages their grain away, so it would pulse.

Detail is measured in squares, in two octaves of the Haar transform, for brightness and two colour differences. What the
new frame has lost is put back as noise, but only if `noise_floor` finds grain in the source.
Frames are [3 or 4, H, W] floats, and energies are variances.
"""

import zlib
from fractions import Fraction

import numpy as np

from sepconv_lab.media.noise_floor import has_grain

_SQUARE, _SAMPLED = 32, 16  # Only the middle of a square is measured.
_COLOURS = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
_FAINTEST, _STRONGEST = (1.0 / 255) ** 2, (32 / 255) ** 2  # Beyond these it is rounding, or the picture itself.
_LEAST_LOSS, _LEAST_SHARE = 0.1, 0.08  # Of a square's energy, and of the squares, for there to be grain.


def with_grain(made: np.ndarray, first: np.ndarray, last: np.ndarray, t: Fraction) -> np.ndarray:
    if min(made.shape[1:]) < _SQUARE:
        return made

    def energies(colour: int, octave: int) -> tuple[np.ndarray, np.ndarray]:
        """What each square should have, and what it has lost."""
        own, before, after = (_energy(each, colour, octave) for each in (made, first, last))
        wanted = before + (after - before) * float(t)
        return wanted, wanted - own

    if not _may_have_grain(made, first) or not is_grainy(first, last):
        return made
    wanted, lost = energies(0, 0)
    grainy = (_smoothed(lost) > _LEAST_LOSS * _smoothed(wanted)) & (wanted > _FAINTEST) & (wanted < _STRONGEST)
    if grainy.any():  # Grain is a floor under all detail, which water and leaves are not.
        grainy &= wanted < 3 * np.quantile(wanted[wanted > _FAINTEST / 8], 0.15)
    if grainy.mean() < _LEAST_SHARE:
        return made
    # From the frames themselves, so that a conversion gives the same grain when it is repeated or resumed.
    generator = np.random.default_rng([zlib.crc32(first[1, ::7, ::7].tobytes()), t.numerator, t.denominator])
    made, has_lost = made.copy(), _smoothed(lost) > np.median(lost[grainy]) / 4
    coverage = _changes(first, last) * (made[3] if len(made) > 3 else 1)  # Black bars need not end where a square does.
    for colour, from_colour in enumerate(np.linalg.inv(_COLOURS).T):
        deviations = []
        for octave in range(2):
            lost = _smoothed(energies(colour, octave)[1])
            usual = max(float(np.median(lost[grainy])), 0)
            deviations.append(np.sqrt(lost.clip(0.7 * usual, 1.1 * usual) * has_lost))
        if max(each.max() for each in deviations) ** 2 > _FAINTEST / 4:
            noise = _noise(generator, deviations, *made.shape[1:]) * coverage
            for channel, weight in zip(made, from_colour, strict=False):
                channel += weight * noise
    return made


def _may_have_grain(made: np.ndarray, first: np.ndarray) -> bool:
    """A quick look at some rows, which spares clean footage the rest: have enough flat parts lost detail?"""
    columns = made.shape[2] // _SQUARE * _SQUARE
    own, theirs = (np.abs(np.diff(each[1, 3::8, :columns].reshape(-1, _SQUARE))).mean(1) for each in (made, first))
    is_noisy = theirs > 0.6 * np.sqrt(_FAINTEST)
    return bool(np.mean(is_noisy & (own < 0.85 * theirs)) > _LEAST_SHARE)


def is_grainy(first: np.ndarray, last: np.ndarray) -> bool:
    return has_grain(_brightness(first), _brightness(last))


def _brightness(frame: np.ndarray) -> np.ndarray:
    """In 8-bit levels."""
    return np.einsum("c,cyx->yx", 255 * _COLOURS[0], frame[:3])


def _haar(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the 2x2 blocks of the last two axes: three details, and then the rest. The transform keeps variances."""
    (a, b), (c, d) = ([values[..., y::2, x::2] for x in range(2)] for y in range(2))
    return np.stack([a + b - c - d, a - b + c - d, a - b - c + d], -1) / 2, (a + b + c + d) / 2


def _energy(frame: np.ndarray, colour: int, octave: int) -> np.ndarray:
    """For each square, from the lower half of the details' sizes, which an edge does not move."""
    rows, columns = (side // _SQUARE for side in frame.shape[1:])
    squares = frame[:3, : rows * _SQUARE, : columns * _SQUARE].reshape(3, rows, _SQUARE, columns, _SQUARE)
    middle = slice(None) if octave else slice((_SQUARE - _SAMPLED) // 2, (_SQUARE + _SAMPLED) // 2)
    rest = np.einsum("c,crysx->rsyx", _COLOURS[colour], squares[:, :, middle, :, middle])
    for _ in range(octave + 1):
        details, rest = _haar(rest)
    sizes = np.sort(np.abs(details).reshape(rows, columns, -1))
    # The mean of the middle half of a normal distribution's sizes is 0.694 of its deviation.
    return (sizes[..., sizes.shape[2] // 4 : -sizes.shape[2] // 4].mean(2) / 0.694) ** 2


def _smoothed(squares: np.ndarray) -> np.ndarray:
    """By a median, since moving texture passes from one square into the next."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(squares, 1, "edge"), (3, 3))
    return np.median(windows, (2, 3))


def _changes(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """False in 2x2 blocks that are the same in both frames."""
    height, width = first.shape[1:]
    differs = np.pad(first[1] != last[1], ((0, height % 2), (0, width % 2)), "edge")
    blocks = differs[::2, ::2] | differs[::2, 1::2] | differs[1::2, ::2] | differs[1::2, 1::2]
    return blocks.repeat(2, 0).repeat(2, 1)[:height, :width]


def _noise(generator: np.random.Generator, deviations: list[np.ndarray], height: int, width: int) -> np.ndarray:
    """With each square's deviation in each octave. The coarser one also stands for all that are coarser still."""
    rows, columns = -(-height // 2), -(-width // 2)

    def draw(deviation: np.ndarray, count: int) -> np.ndarray:
        cells = np.pad(deviation.astype(np.float32), (0, 1), "edge").repeat(_SQUARE // 2, 0).repeat(_SQUARE // 2, 1)
        return generator.standard_normal((count, rows, columns), np.float32) * (cells[:rows, :columns] / 2)

    (down, across, diagonal), (rest,) = draw(deviations[0], 3), draw(deviations[1], 1)
    noise = np.empty((2 * rows, 2 * columns), np.float32)
    for y, row, turned in ((0, rest + down, across + diagonal), (1, rest - down, across - diagonal)):
        noise[y::2, ::2], noise[y::2, 1::2] = row + turned, row - turned
    return noise[:height, :width]
