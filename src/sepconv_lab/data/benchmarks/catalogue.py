"""The test sets, in each layout that users have them in."""

import difflib
import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sepconv_lab.data import synthetic
from sepconv_lab.data.benchmarks import more as more_benchmarks
from sepconv_lab.data.benchmarks import xiph
from sepconv_lab.data.benchmarks.samples import Benchmark, Sample, from_files
from sepconv_lab.data.lists import read_list
from sepconv_lab.media.images import natural_key
from sepconv_lab.utils.errors import InputError

logger = logging.getLogger(__name__)

MIDDLEBURY_SCENES = (
    "Beanbags", "Dimetrodon", "DogDance", "Grove2", "Grove3", "Hydrangea",
    "MiniCooper", "RubberWhale", "Urban2", "Urban3", "Venus", "Walking",
)  # fmt: skip


def _middlebury(root: Path) -> list[Sample]:
    layouts = [
        {
            scene: [inputs / scene / "frame10.png", truths / scene / "frame10i11.png", inputs / scene / "frame11.png"]
            for scene in MIDDLEBURY_SCENES
        }
        for names in (("", ""), ("other-data", "other-gt-interp"), ("input", "gt"))
        for inputs, truths in [[root / "middlebury" / name for name in names]]
    ]
    return max(map(from_files, layouts), key=len)


def _ucf101(root: Path) -> list[Sample]:
    def in_folder(parent: Path) -> list[Sample]:
        folders = sorted(parent.glob("[0-9]*"), key=natural_key)
        names = "frame_00.png", "frame_01_gt.png", "frame_02.png"
        return from_files({folder.name: [folder / name for name in names] for folder in folders})

    return max(
        map(in_folder, (root / "ucf101", root / "ucf101/ucf101_interp_ours", root / "ucf101_interp_ours")), key=len
    )


def _listed_triplets(folder: Path, frames: str) -> list[Sample]:
    listing = folder / "tri_testlist.txt"
    entries = sorted(read_list(listing, folder / frames)) if listing.is_file() else []
    return from_files({entry: [folder / frames / entry / f"im{n}.png" for n in (1, 2, 3)] for entry in entries})


def _vimeo90k(root: Path) -> list[Sample]:
    test_only = root / "vimeo_interp_test", root / "vimeo_triplet/vimeo_interp_test", root / "vimeo_triplet"
    return max(
        [
            _listed_triplets(root / "vimeo_triplet", "sequences"),
            *(_listed_triplets(folder, "target") for folder in test_only),
        ],
        key=len,
    )


def _xiph(root: Path, size: tuple[int, int]) -> list[Sample]:
    return xiph.samples(root / "xiph", partial(xiph.load, size=size))


def _render_sample(index: int) -> np.ndarray:
    scenes = synthetic.draw_scenes([np.random.default_rng([3, index])], 12.0, synthetic.HELD_OUT_TEXTURES)
    return synthetic.render(scenes, (0.0, 0.5, 1.0), 96, 128)[0].mul(255).round().byte().permute(0, 2, 3, 1).numpy()


def _synthetic(_root: Path) -> list[Sample]:
    return [Sample(f"v{synthetic.VERSION}-{index:02}", [], partial(_render_sample, index)) for index in range(16)]


# How to find each, its published size, and its folder under the data root. None is a size that we do not know.
_BENCHMARKS: dict[str, tuple[Callable[[Path], list[Sample]], int | None, str]] = {
    "synthetic": (_synthetic, 16, ""),
    "middlebury": (_middlebury, 12, "middlebury"),
    "vimeo90k": (_vimeo90k, 3782, "vimeo_triplet"),
    "ucf101": (_ucf101, 379, "ucf101"),
    "xiph_1k": (partial(_xiph, size=(1024, 540)), 392, "xiph"),
    "xiph_2k": (partial(_xiph, size=(2048, 1080)), 392, "xiph"),
    "xiph_4k": (more_benchmarks.xiph_4k, 392, "xiph"),
    **{
        f"snu_film_{level}": (partial(more_benchmarks.snu_film, level=level), 310, "snu_film")
        for level in more_benchmarks.SNU_FILM_LEVELS
    },
    "vimeo_septuplet": (lambda root: more_benchmarks.septuplets(root / "vimeo_septuplet"), 7824, "vimeo_septuplet"),
    "x_test": (more_benchmarks.x_test, 105, "x_test"),
    "x_test_2k": (partial(more_benchmarks.x_test, size=(2048, 1080)), 105, "x_test"),
    "gopro": (more_benchmarks.gopro, None, "gopro"),
}
NAMES = tuple(_BENCHMARKS)
_LISTED = ", ".join(NAMES)
_DOWNLOADS = ("middlebury", "vimeo90k", "ucf101", "xiph")


def open_benchmarks(entries: Sequence[str], root: Path) -> list[Benchmark]:
    levels = [f"snu_film_{level}" for level in more_benchmarks.SNU_FILM_LEVELS]
    entries = [name for entry in entries for name in (levels if entry == "snu_film" else [entry])]
    found: dict[str, Benchmark] = {}
    for benchmark in (open_benchmark(entry, root) for entry in entries):
        if found.setdefault(benchmark.name, benchmark).folder != benchmark.folder:
            raise InputError(
                f"two benchmarks would be called {benchmark.name}: rename {benchmark.folder}, or link to it"
            )
    return list(found.values())


def open_benchmark(entry: str, root: Path) -> Benchmark:
    """A known name, or else a folder or video of the user's own, from here or from `root`."""
    if entry not in _BENCHMARKS:
        return _own(entry, root)
    find, published_count, folder = _BENCHMARKS[entry]
    if not (samples := find(root)):
        download = entry.partition("_")[0]
        remedy = f"run `sepconv-lab download {download}`" if download in _DOWNLOADS else "see docs/data.md"
        raise InputError(f"no {entry} samples in {root / folder}: set data_root, or {remedy}")
    return Benchmark(entry, samples, published_count or len(samples))


def _own(entry: str, root: Path) -> Benchmark:
    from sepconv_lab.data.benchmarks.user_folder import own_samples, video_samples

    path = next((each for each in (Path(entry).expanduser(), root / entry) if entry and each.exists()), None)
    if path is None:
        near = "".join(f": did you mean {name!r}?" for name in difflib.get_close_matches(entry, NAMES, 1))
        raise InputError(f"benchmarks: {entry!r} is neither a folder nor a known name{near or f' ({_LISTED})'}")
    path = Path(os.path.abspath(path))  # noqa: PTH100  # A link keeps its own name.
    samples, listed_count = _own_listed(path)  # A set with a list of test sequences holds those for training too.
    if not samples:
        samples = video_samples(path, path.stem) if path.is_file() else own_samples(path)
    if not samples:
        raise InputError(f"benchmarks: {entry} holds no triplets, no sequences of 3 or more frames, and no videos")
    name = path.stem if path.is_file() else path.name
    # Under a known name, it would stand beside that set's published figures.
    return Benchmark(f"own_{name}" if name in _BENCHMARKS else name, samples, listed_count or len(samples), path)


def _own_listed(path: Path) -> tuple[list[Sample], int]:
    """The samples in its test list, and how many that names. None, if it has no list."""
    top = path.parent if path.name in ("sequences", "target") else path
    listing = next((top / name for name in ("sep_testlist.txt", "tri_testlist.txt") if (top / name).is_file()), None)
    if listing is None:
        return [], 0
    frames = "target" if (top / "target").is_dir() else "sequences"
    samples = more_benchmarks.septuplets(top) if listing.name.startswith("sep") else _listed_triplets(top, frames)
    entries = read_list(listing, top / frames)
    found = {sample.name for sample in samples}
    missing = [entry for entry in entries if entry not in found]
    if not samples:
        example = f", such as {missing[0]!r}," if missing else ""
        raise InputError(f"none of the {len(entries)} sequences in {listing}{example} is whole under {top / frames}")
    if missing:
        logger.warning("%s lists %r, which is missing or lacks a frame", listing, missing[0])
    return samples, len(entries)
