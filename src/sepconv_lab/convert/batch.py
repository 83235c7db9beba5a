"""Many inputs, with one loaded model, into one folder."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from sepconv_lab.convert.write.encoding import CONTAINERS
from sepconv_lab.media.images import ALL_FORMATS
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, describe

_KEPT_SUFFIXES = (*CONTAINERS, ".webp", ".avif", ".png")

logger = logging.getLogger(__name__)


def output_names(
    sources: Sequence[Path], folder: Path, chosen_format: str | None, root: Path | None = None
) -> list[Path]:
    """Each keeps its name, its place under `root`, and its format if that can be written."""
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
        str((path.parent.relative_to(root) if root else Path()) / (path.resolve().name if path.is_dir() else path.stem))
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
    sources: Sequence[Path],
    targets: Sequence[Path],
    overwrite: bool,
    settings: dict[str, str],
    convert: Callable[[Path, Path, bool], None],
) -> None:
    """An output is done if we made it from this input, as it is now, and with these `settings`."""
    failures, skipped = [], 0
    for number, (source, target) in enumerate(zip(sources, targets, strict=True), 1):
        made_with = settings | {"input": stamp(source)}
        try:
            if target.exists() and not overwrite:
                _check_is_done(target, made_with)
                logger.info("%d of %d: %s is done already", number, len(sources), target)
                skipped += 1
                continue
            logger.info("%d of %d: %s", number, len(sources), source)
            convert(source, target, overwrite)
            with contextlib.suppress(OSError):
                storage.write_json(_record(target), {"format": 1, "output": stamp(target), "settings": made_with})
        except Exception as error:  # One strange file must not cost a night's work on the others.
            logger.warning("%s failed: %s", source, describe(error))
            failures.append((source, describe(error)))
    converted = len(sources) - skipped - len(failures)
    logger.info("%d converted, %d done already, %d failed", converted, skipped, len(failures))
    for source, cause in failures:
        logger.info("  %s: %s", source, cause)
    if failures:
        raise InputError(
            f"{len(failures)} of {len(sources)} failed: {', '.join(source.name for source, _ in failures[:10])}"
        )


def _check_is_done(target: Path, now: dict[str, str]) -> None:
    """Refuses any other file. A path says nothing: the next camera card has other videos at the same one."""
    before = _made_with(target)
    if before is None:
        raise InputError(f"{target} exists, and is not an output of ours: add --overwrite to replace it")
    changed = [key for key in now if before.get(key, now[key]) != now[key]]
    if changed:
        raise InputError(f"{target} was made with another {' and '.join(changed)}: add --overwrite to replace it")


def _record(target: Path) -> Path:
    """In the cache, so that the output's folder holds nothing but outputs."""
    return storage.cache_root() / "conversions-1" / f"{storage.digest(str(target.resolve()))[:32]}.json"


def stamp(path: Path) -> str:
    """Of a file, or of the files in a folder."""
    if path.is_dir():
        return storage.digest([(each.name, stamp(each)) for each in sorted(path.iterdir()) if each.is_file()])
    return f"{path.stat().st_size} {path.stat().st_mtime_ns}"


def _made_with(target: Path) -> dict[str, str] | None:
    with contextlib.suppress(OSError, InputError, KeyError):
        record = storage.read_json(_record(target), 1)
        return record["settings"] if record["output"] == stamp(target) else None
    return None
