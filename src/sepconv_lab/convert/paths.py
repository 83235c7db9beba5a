"""What the names of inputs and outputs mean."""

import glob
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sepconv_lab.convert.read.images import is_animated
from sepconv_lab.convert.write.encoding import CONTAINERS
from sepconv_lab.media import images, sequences
from sepconv_lab.media.video import VIDEO_SUFFIXES
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, first_line

Location = str | os.PathLike[str]

PIPE = "-"
_NUMBER = re.compile(r"%(0\d)?d")
_OUR_FRAME = re.compile(r"\d{8}\.(png|exr|dpx|tga|tif)|\.DS_Store|Thumbs\.db")
_ANIMATIONS = (".gif", ".apng", ".webp", ".avif")


@dataclass(frozen=True)
class Inputs:
    kind: Literal["video", "pipe", "animation", "images", "many"]
    paths: list[Path]
    are_named: bool = False  # Images that were listed one by one, in the user's own order.

    @property
    def is_pair(self) -> bool:
        return self.kind == "images" and self.are_named and len(self.paths) == 2


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in images.ALL_FORMATS


def _matches(pattern: Path) -> list[Path]:
    """Of `f%04d.png` or `*.png`, which not every shell expands."""
    if (number := _NUMBER.search(pattern.name)) and pattern.parent.is_dir():
        digits = rf"\d{{{int(number[1] or 1)},}}"
        wanted = re.escape(pattern.name[: number.start()]) + digits + re.escape(pattern.name[number.end() :])
        found = [path for path in pattern.parent.iterdir() if re.fullmatch(wanted, path.name)]
    else:
        found = [Path(name) for name in glob.glob(str(pattern))] if glob.has_magic(str(pattern)) else []  # noqa: PTH207
    if not found:
        raise InputError(f"no such file: {pattern}")
    return sorted(found, key=lambda path: (path.parent, images.natural_key(path)))


def find_recursively(folder: Path, output: Path) -> list[Path]:
    """Every video and animation at any depth, but none in a hidden folder or in the output's."""
    found = []
    for name, subfolders, files in os.walk(folder):
        subfolders[:] = sorted(
            each for each in subfolders if each[0] != "." and Path(name, each).resolve() != output.resolve()
        )
        paths = sorted((Path(name, each) for each in files if each[0] != "."), key=images.natural_key)
        found += [path for path in paths if path.suffix.lower() in VIDEO_SUFFIXES or is_animated(path)]
    return found


def find_inputs(source: Location | Sequence[Location]) -> Inputs:
    names = [source] if isinstance(source, str | os.PathLike) else list(source)
    given = [Path(each).expanduser() for each in names]
    if not given:
        raise InputError("give a video, a folder or images")
    if len(given) == 1 and (
        str(names[0]) in (PIPE, "/dev/stdin") or (given[0].exists() and not (given[0].is_file() or given[0].is_dir()))
    ):
        return Inputs("pipe", given)
    paths = [path for each in given for path in ([each] if each.exists() else _matches(each))]
    if len(paths) > 1:
        if _is_image(paths[0]) and not is_animated(paths[0]):
            sequences.check_not_interleaved(paths)
            return Inputs("images", paths, are_named=paths == given)
        is_pair_of_stills = len(paths) == 2 and all(path.suffix.lower() == ".gif" and _is_still(path) for path in paths)
        return Inputs("images", paths, are_named=True) if is_pair_of_stills else Inputs("many", paths)
    (path,) = paths
    if path.is_dir():
        frames = images.list_frames(path, images.ALL_FORMATS)
        videos = images.list_frames(path, VIDEO_SUFFIXES)
        if videos and len(frames) <= len(videos) + 1:  # Images beside videos are their thumbnails.
            return Inputs("many", videos)
        if not frames:
            hint = ": --recursive looks in its subfolders" * any(map(Path.is_dir, path.iterdir()))
            raise InputError(f"{path} holds no images, and no videos{hint}")
        if is_animated(frames[0]):
            return Inputs("many", frames)
        sequences.check_one_sequence(images.one_of_each(frames))
        return Inputs("images", frames)
    if is_animated(path):
        return Inputs("animation", paths)
    if _is_image(path):
        raise InputError(f"{path} is one image: give two, a folder of frames, or a video")
    return Inputs("video", paths)


def _is_still(path: Path) -> bool:
    with images.opened(path) as image:
        return getattr(image, "n_frames", 1) == 1


@dataclass(frozen=True)
class Output:
    kind: Literal["video", "pipe", "animation", "image", "folder", "pattern"]
    path: Path
    suffix: str = ""  # The format's, which is not always the name's.

    def numbered(self, index: int) -> Path:
        """A pattern's files count from 1, as FFmpeg's do."""
        return self.path.with_name(_NUMBER.sub(lambda found: f"{index + 1:{found[1] or ''}d}", self.path.name, 1))


def find_output(
    output: Location, inputs: Inputs, chosen_format: str | None, codec: str | None, is_retimed: bool
) -> Output:
    path, chosen = Path(output).expanduser(), f".{chosen_format.lower().lstrip('.')}" if chosen_format else None
    suffix = path.suffix.lower()
    if chosen and chosen not in CONTAINERS | images.ALL_FORMATS:
        raise InputError(f"unknown --format {chosen_format!r}: try mkv, mp4, nut, y4m, ts, png or exr")
    if str(output) in (PIPE, "/dev/stdout") or (path.exists() and path.is_fifo()):
        if (chosen := chosen or (suffix if suffix in CONTAINERS else ".mkv")) not in CONTAINERS:
            raise InputError(f"a pipe takes a video, not {chosen} files")
        return Output("pipe", path, chosen)
    is_known = suffix in CONTAINERS | images.ALL_FORMATS
    if str(output).endswith(("/", os.sep)) or not suffix or (path.is_dir() and not is_known):
        if chosen and chosen not in images.ALL_FORMATS:
            raise InputError(
                f"{path} is a folder of frames, whose --format is an image's: name a {chosen} file instead"
            )
        return Output("folder", path, chosen or "")
    if not is_known:
        raise InputError(
            f"cannot write {suffix} files: use {', '.join(CONTAINERS)}, an image, or a folder name ending in /"
        )
    if suffix in images.ALL_FORMATS and _NUMBER.search(path.name):
        return Output("pattern", path, suffix)
    if suffix in images.ALL_FORMATS and inputs.is_pair and not is_retimed and codec is None:
        return Output("image", path, suffix)
    moves = inputs.kind == "animation" or inputs.paths[0].suffix.lower() == ".gif"
    if suffix in _ANIMATIONS or (suffix == ".png" and (moves or codec == "apng")):
        return Output("animation", path, ".apng" if suffix == ".png" else suffix)
    if suffix in images.ALL_FORMATS:
        raise InputError(
            f"{path} is one image, which needs two input images and takes --time; "
            f"an animation is .apng, and frames are %04d{suffix}"
        )
    return Output("video", path, suffix)


def check_output(output: Output, sources: Sequence[Path], overwrite: bool) -> None:
    if output.kind == "pipe":
        return
    if output.path.is_symlink() and not (overwrite or output.path.exists()):
        raise InputError(f"{output.path} is a link to nothing: add --overwrite to replace it")
    targets = _pattern_files(output) if output.kind == "pattern" else [output.path] * output.path.exists()
    real_sources = {path.resolve() for path in sources} if targets else set()
    for target in targets:
        real = target.resolve()
        is_same = real in real_sources or any(source.exists() and target.samefile(source) for source in sources[:2])
        if is_same or any(real in source.parents for source in real_sources if output.kind == "folder"):
            raise InputError(f"{target} is, or holds, the input: choose another output")
        if output.kind == "folder":
            _check_replaceable(target)
        elif not target.is_file():
            raise InputError(f"{target} is not a file: choose another output")
        if not overwrite and (target.is_file() or any(target.iterdir())):
            raise InputError(f"{target} exists: add --overwrite to replace it")
    try:
        tempfile.TemporaryFile(dir=next(each for each in output.path.resolve().parents if each.exists())).close()
    except OSError as error:
        raise InputError(f"cannot write {output.path}: {first_line(error)}") from error


def _pattern_files(output: Output) -> list[Path]:
    try:
        return _matches(output.path)
    except InputError:
        return []


def _check_replaceable(folder: Path) -> None:
    """`--overwrite` replaces an earlier output, never a folder of someone's other files."""
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, so it cannot become a folder of frames")
    if stranger := next((path for path in folder.iterdir() if not _OUR_FRAME.fullmatch(path.name)), None):
        raise InputError(
            f"{folder} holds {stranger.name}, which is not a frame of an earlier output: choose another folder"
        )


def deliver(made: Path, output: Output) -> None:
    """From the work directory to its own name: a file, or a folder of frames."""
    if output.kind == "folder":
        target, old = output.path.resolve(), made.with_name("replaced")
        shutil.rmtree(old, ignore_errors=True)
        if target.exists():
            target.rename(old)
        made.rename(target)
    elif output.kind == "pattern":
        for earlier in _pattern_files(output):  # Or a longer earlier output's tail would pass for ours.
            earlier.unlink()
        for index, path in enumerate(sorted(made.iterdir())):
            storage.replace(path, output.numbered(index))
    else:
        with made.open("rb+") as file:
            os.fsync(file.fileno())
        storage.replace(made, output.path)
