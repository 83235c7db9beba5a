"""The data sets that have a direct URL, and directions for the one that has none."""

import logging
import zipfile
from dataclasses import dataclass
from pathlib import Path

from sepconv_lab.data.lists import read_list
from sepconv_lab.utils import fetch
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Archive:
    url: str
    member: str  # The folder inside it.
    target: str  # Where that goes, under the data root.


_MIDDLEBURY, _TOFU = "https://vision.middlebury.edu/flow/data/comp/zip/", "http://data.csail.mit.edu/tofu/"
ARCHIVES = {
    "middlebury": [
        Archive(f"{_MIDDLEBURY}other-color-twoframes.zip", "other-data", "middlebury/other-data"),
        Archive(f"{_MIDDLEBURY}other-gt-interp.zip", "other-gt-interp", "middlebury/other-gt-interp"),
    ],
    "middlebury_hidden": [Archive(f"{_MIDDLEBURY}eval-color-twoframes.zip", "eval-data", "middlebury/eval-data")],
    "vimeo90k": [Archive(f"{_TOFU}dataset/vimeo_triplet.zip", "vimeo_triplet", "vimeo_triplet")],
    "vimeo90k_test": [Archive(f"{_TOFU}testset/vimeo_interp_test.zip", "vimeo_interp_test", "vimeo_interp_test")],
}
VIMEO_TRAINING_TRIPLETS = 51_312
XIPH_URL = "https://media.xiph.org/video/derf"
_BENCHMARK_OF = {
    "middlebury": "middlebury",
    "vimeo90k": "vimeo90k",
    "vimeo90k_test": "vimeo90k",
    "xiph": "xiph_2k",
    "ucf101": "ucf101",
}


def download(name: str, root: Path) -> None:
    if name != "vimeo90k" and name in _BENCHMARK_OF and _shortfall(name, root) is None:
        logger.info("%s is already in %s", name, root)
        return
    if name == "xiph":
        _xiph(root / "xiph")
    elif name == "ucf101":
        _ucf101(root)
    for archive in ARCHIVES.get(name, ()):
        if not (root / archive.target).exists():
            _get(archive, root)
    shortfall = _shortfall(name, root) if name in _BENCHMARK_OF else None
    if name == "vimeo90k":
        shortfall = shortfall or _missing_from_training(root / "vimeo_triplet")
    if shortfall:
        raise InputError(f"{name} in {root} {shortfall}: move its folder away, and download it again")
    logger.info("%s is ready in %s", name, root)


def _get(archive: Archive, root: Path) -> None:
    """Unpacks the user's own copy if there is one, which is kept, and otherwise a download."""
    own_copy = root / archive.url.rpartition("/")[2]
    if own_copy.is_file():
        fetch.unpack(own_copy, archive.member, root / archive.target)
        return
    try:
        file = fetch.download(archive.url, root / ".downloads" / own_copy.name, check=_check_zip)
    except InputError as error:
        raise InputError(
            f"{error}. A copy from elsewhere can go at {own_copy}, or unpacked at {root / archive.target}, "
            "where this command will check it"
        ) from error
    try:
        fetch.unpack(file, archive.member, root / archive.target)
    except fetch.DamagedArchiveError:
        file.unlink()
        raise
    file.unlink()


def _missing_from_training(folder: Path) -> str | None:
    if not (folder / "tri_trainlist.txt").is_file():
        return "has no tri_trainlist.txt"
    listed = read_list(folder / "tri_trainlist.txt", folder / "sequences")
    whole = 0
    for entry in progress(listed, desc="Checking sequences"):
        whole += all((folder / "sequences" / entry / f"im{number}.png").is_file() for number in (1, 2, 3))
    wanted = max(len(listed), VIMEO_TRAINING_TRIPLETS)
    return None if whole == wanted else f"has {whole:,} of its {wanted:,} training triplets"


def _shortfall(name: str, root: Path) -> str | None:
    """No checksums are published, so beyond each file's CRC the check is that every sample is there."""
    from sepconv_lab.data.benchmarks.catalogue import open_benchmark

    try:
        benchmark = open_benchmark(_BENCHMARK_OF[name], root)
    except InputError:
        return "has no samples"
    count, wanted = len(benchmark.samples), benchmark.published_count
    return None if count == wanted else f"has {count} of its {wanted} test samples"


def _check_zip(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        raise InputError("it is not a zip file")


def _xiph(folder: Path) -> None:
    from sepconv_lab.data.benchmarks import xiph

    for clip, collection in xiph.CLIPS.items():
        url, target = f"{XIPH_URL}/{collection}/{xiph.file_name(clip)}", folder / xiph.file_name(clip)
        if not target.is_file():
            with fetch.request(url, {"Range": "bytes=0-255"}) as response:
                layout = xiph.Y4mLayout.parse(response.read(256), url)
            fetch.download(url, target, first_bytes=layout.offset(xiph.FRAME_COUNT))


def _ucf101(root: Path) -> None:
    archive = root / "ucf101_interp_ours.zip"
    if not archive.is_file():
        raise InputError(
            'ucf101 has no direct URL: follow the Google Drive link for UCF101 under "Testing Data" in the README of '
            f"https://github.com/liuziwei7/voxel-flow, save the file as {archive}, and run this command again"
        )
    if not (target := root / "ucf101" / "ucf101_interp_ours").exists():
        fetch.unpack(archive, "ucf101_interp_ours", target)
