"""Many inputs, with one loaded model, into one folder."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from sepconv_lab.convert.write.encoding import CONTAINERS
from sepconv_lab.errors import InputError, describe
from sepconv_lab.media.images import ALL_FORMATS

_KEPT_SUFFIXES = (*CONTAINERS, ".webp", ".avif", ".png")

logger = logging.getLogger(__name__)


def output_names(sources: Sequence[Path], folder: Path, chosen_format: str | None) -> list[Path]:
    """Each keeps its name, and its format if that can be written."""
    if (
        folder.is_file()
        or (not folder.is_dir() and folder.suffix.lower() in CONTAINERS | ALL_FORMATS)
        or str(folder) == "-"
    ):
        raise InputError(f"{len(sources)} separate inputs need a folder to go to, and {folder} is not one")
    chosen = f".{chosen_format.lower().lstrip('.')}" if chosen_format else None
    if chosen and chosen not in _KEPT_SUFFIXES:
        raise InputError(f"unknown --format {chosen_format!r} for many inputs: try mp4, mkv, webm or gif")
    names = [
        (path.resolve().name if path.is_dir() else path.stem)
        + (chosen or (path.suffix if path.suffix.lower() in _KEPT_SUFFIXES else ".mp4"))
        for path in sources
    ]
    if clashes := [name for name, count in Counter(map(str.casefold, names)).items() if count > 1]:
        raise InputError(f"two inputs would both become {folder / clashes[0]}: rename one, or convert them apart")
    targets = [folder / name for name in names]
    if same := {path.resolve() for path in sources} & {path.resolve() for path in targets}:
        raise InputError(f"{folder} holds the input {min(same).name}: choose another folder")
    return targets


def convert_all(
    sources: Sequence[Path], targets: Sequence[Path], overwrite: bool, convert: Callable[[Path, Path], None]
) -> None:
    """An output appears only when it is whole, so one that exists is done."""
    failures, skipped = [], 0
    for number, (source, target) in enumerate(zip(sources, targets, strict=True), 1):
        if target.exists() and not overwrite:
            logger.info("%d of %d: %s is done already", number, len(sources), target)
            skipped += 1
            continue
        logger.info("%d of %d: %s", number, len(sources), source)
        try:
            convert(source, target)
        except Exception as error:  # One strange file must not cost a night's work on the others.
            logger.warning("%s failed: %s", source, describe(error))
            failures.append((source, describe(error)))
    logger.info(
        "%d converted, %d done already, %d failed", len(sources) - skipped - len(failures), skipped, len(failures)
    )
    for source, cause in failures:
        logger.info("  %s: %s", source, cause)
    if failures:
        raise InputError(
            f"{len(failures)} of {len(sources)} failed: {', '.join(source.name for source, _ in failures[:10])}"
        )
