"""Tells one numbered sequence of images from several that share a folder."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sepconv_lab.utils.errors import InputError

_NUMBER = re.compile(r"\d+")


def _pattern(path: Path) -> str:
    """Its name with `*` for each number that counts. A short one on a word, as in cam2_0001, is part of the name."""
    numbers = list(_NUMBER.finditer(path.stem))

    def replacement(number: re.Match[str]) -> str:
        is_on_a_word = path.stem[: number.start()][-1:].isalpha()
        is_shorter = len(numbers) == 2 and len(number[0]) < max(len(each[0]) for each in numbers)
        return number[0] if is_on_a_word and is_shorter else "*"

    return _NUMBER.sub(replacement, path.stem)


def check_one_sequence(frames: Sequence[Path]) -> None:
    """Of all that a folder holds. Where names follow no pattern, there is only their order to go by."""
    counts = Counter(map(_pattern, frames)).most_common()
    if len(counts) > 1 and counts[0][1] > 1 and (counts[1][1] > 1 or 2 * counts[0][1] > len(frames)):
        raise _two_sequences(frames, counts[0][0], counts[1][0])


def check_not_interleaved(frames: Sequence[Path]) -> None:
    """Of frames that were asked for by name, where one sequence may follow another."""
    turns = Counter(pattern for pattern, _ in itertools.groupby(map(_pattern, frames))).most_common(2)
    if len(turns) == 2 and all(count > 1 and "*" in pattern for pattern, count in turns):
        raise _two_sequences(frames, turns[0][0], turns[1][0])


def _two_sequences(frames: Sequence[Path], *patterns: str) -> InputError:
    examples = [next(path for path in frames if _pattern(path) == pattern) for pattern in patterns]
    first, second = map(_as_one_types_it, examples)
    return InputError(f"{frames[0].parent} holds two sequences, {first} and {second}: give the one to convert")


def _as_one_types_it(path: Path) -> str:
    pattern = _pattern(path)
    if pattern.count("*") == 1:
        digits = len(path.stem) - len(pattern) + 1
        pattern = pattern.replace("*", f"%0{digits}d" if digits > 1 else "%d")
    return pattern + path.suffix
