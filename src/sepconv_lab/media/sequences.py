"""Tells one numbered sequence of images from several that share a folder."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from sepconv_lab.media.images import numbered_stem
from sepconv_lab.utils.errors import InputError

_NUMBER = re.compile(r"\d+")
_WORD_AT_THE_END = re.compile(r"(?<![^\W_])[^\W\d_]+$")


def _patterns(frames: Sequence[Path]) -> dict[Path, str]:
    """Returns each name with `*` for the numbers that count its frames. One that never changes counts nothing."""
    by_text = defaultdict(list)
    for path in frames:
        by_text[tuple(_NUMBER.split(numbered_stem(path)))].append(path)

    patterns = {}
    for texts, paths in by_text.items():
        numbers = [_NUMBER.findall(numbered_stem(path)) for path in paths]
        counters = _counters(texts, numbers)
        for path, own in zip(paths, numbers, strict=True):
            patterns[path] = texts[0]
            for place, number in enumerate(own):
                patterns[path] += ("*" if place in counters else number) + texts[place + 1]
    return patterns


def _counters(texts: Sequence[str], numbers: list[list[str]]) -> set[int]:
    """Returns the places of the numbers that change, but for one that names a sequence, as in cam2_0001."""
    distinct = [len(set(column)) for column in zip(*numbers, strict=True)]
    changing = sorted((place for place, count in enumerate(distinct) if count > 1), key=distinct.__getitem__)
    if len(changing) != 2:
        return set(changing)
    name, counter = changing
    is_on_a_word = _WORD_AT_THE_END.search("0".join(texts[: name + 1]))  # The h of 14h05 is no word.
    starts_again = distinct[counter] < len(numbers)
    is_shorter = len(numbers[0][name]) < len(numbers[0][counter]) and distinct[name] < len(numbers)
    if is_on_a_word and (starts_again or is_shorter):
        return {counter}
    return set(changing)


def check_one_sequence(frames: Sequence[Path]) -> None:
    """Checks all that a folder holds. Where names follow no pattern, there is only their order to go by."""
    patterns = _patterns(frames)
    counts = Counter(patterns.values()).most_common()
    if len(counts) > 1 and counts[0][1] > 1 and (counts[1][1] > 1 or 2 * counts[0][1] > len(frames)):
        raise _two_sequences(patterns, counts[0][0], counts[1][0])


def check_not_interleaved(frames: Sequence[Path]) -> None:
    """Checks frames that were asked for by name, where one sequence may follow another."""
    patterns = _patterns(frames)
    turns = Counter(pattern for pattern, _ in itertools.groupby(map(patterns.__getitem__, frames))).most_common(2)
    if len(turns) == 2 and all(count > 1 and "*" in pattern for pattern, count in turns):
        raise _two_sequences(patterns, turns[0][0], turns[1][0])


def _two_sequences(patterns: dict[Path, str], *chosen: str) -> InputError:
    typed = []
    for pattern in chosen:
        paths = [path for path in patterns if patterns[path] == pattern]
        if pattern.count("*") == 1:
            digits = min(len(numbered_stem(path)) for path in paths) - len(pattern) + 1
            pattern = pattern.replace("*", f"%0{digits}d" if digits > 1 else "%d")
        typed.append(pattern + paths[0].suffix)
    return InputError(f"{paths[0].parent} holds two sequences, {typed[0]} and {typed[1]}: give the one to convert")
