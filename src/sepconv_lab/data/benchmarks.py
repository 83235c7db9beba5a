"""The test sets, in each layout that users have them in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from sepconv_lab import storage
from sepconv_lab.data import synthetic, vimeo, xiph
from sepconv_lab.data.lists import read_list
from sepconv_lab.errors import InputError
from sepconv_lab.media.images import natural_key, read_rgb

MIDDLEBURY_SCENES = (
    "Beanbags", "Dimetrodon", "DogDance", "Grove2", "Grove3", "Hydrangea",
    "MiniCooper", "RubberWhale", "Urban2", "Urban3", "Venus", "Walking",
)  # fmt: skip


@dataclass(frozen=True)
class Sample:
    name: str
    files: Sequence[Path]
    load: Callable[[], np.ndarray]  # [first, truth, last] of [H, W, 3] uint8.


@dataclass(frozen=True)
class Benchmark:
    name: str
    samples: list[Sample]
    published_count: int

    @property
    def fingerprint(self) -> str:
        sizes = [(sample.name, [path.stat().st_size for path in sample.files]) for sample in self.samples]
        return storage.digest([self.name, sizes])[:16]


def _read_triplet(files: Sequence[Path]) -> np.ndarray:
    frames = [read_rgb(path) for path in files]
    for path, frame in zip(files, frames, strict=True):
        if frame.shape != frames[0].shape:
            sizes = [f"{each.shape[1]}x{each.shape[0]}" for each in (frames[0], frame)]
            raise InputError(f"{files[0]} is {sizes[0]}, but {path} is {sizes[1]}")
    return np.stack(frames)


def _from_files(triplets: dict[str, list[Path]]) -> list[Sample]:
    present = {name: files for name, files in triplets.items() if all(path.is_file() for path in files)}
    return [Sample(name, files, partial(_read_triplet, files)) for name, files in present.items()]


def _middlebury(root: Path) -> list[Sample]:
    layouts = [
        {
            scene: [inputs / scene / "frame10.png", truths / scene / "frame10i11.png", inputs / scene / "frame11.png"]
            for scene in MIDDLEBURY_SCENES
        }
        for names in (("", ""), ("other-data", "other-gt-interp"), ("input", "gt"))
        for inputs, truths in [[root / "middlebury" / name for name in names]]
    ]
    return max(map(_from_files, layouts), key=len)


def _ucf101(root: Path) -> list[Sample]:
    def in_folder(parent: Path) -> list[Sample]:
        folders = sorted(parent.glob("[0-9]*"), key=natural_key)
        names = "frame_00.png", "frame_01_gt.png", "frame_02.png"
        return _from_files({folder.name: [folder / name for name in names] for folder in folders})

    return max(
        map(in_folder, (root / "ucf101", root / "ucf101/ucf101_interp_ours", root / "ucf101_interp_ours")), key=len
    )


def _vimeo90k(root: Path) -> list[Sample]:
    def listed(folder: Path, frames: str) -> list[Sample]:
        listing = folder / "tri_testlist.txt"
        entries = sorted(read_list(listing)) if listing.is_file() else []
        return _from_files({entry: [folder / frames / entry / name for name in vimeo.FRAMES] for entry in entries})

    test_only = root / "vimeo_interp_test", root / "vimeo_triplet/vimeo_interp_test", root / "vimeo_triplet"
    return max(
        [listed(root / "vimeo_triplet", "sequences"), *(listed(folder, "target") for folder in test_only)], key=len
    )


def _xiph(root: Path, size: tuple[int, int]) -> list[Sample]:
    triplets = xiph.find_triplets(root / "xiph")
    return [
        Sample(name, [frame.path for frame in frames], partial(xiph.load, frames, size)) for name, frames in triplets
    ]


def _render_sample(index: int) -> np.ndarray:
    scenes = synthetic.draw_scenes([np.random.default_rng([3, index])], 12.0, synthetic.HELD_OUT_TEXTURES)
    return synthetic.render(scenes, (0.0, 0.5, 1.0), 96, 128)[0].mul(255).round().byte().permute(0, 2, 3, 1).numpy()


def _synthetic(_root: Path) -> list[Sample]:
    return [Sample(f"v{synthetic.VERSION}-{index:02}", [], partial(_render_sample, index)) for index in range(16)]


# How to find each, its published size, and its folder under the data root.
_BENCHMARKS: dict[str, tuple[Callable[[Path], list[Sample]], int, str]] = {
    "synthetic": (_synthetic, 16, ""),
    "middlebury": (_middlebury, 12, "middlebury"),
    "vimeo90k": (_vimeo90k, 3782, "vimeo_triplet"),
    "ucf101": (_ucf101, 379, "ucf101"),
    "xiph_1k": (partial(_xiph, size=(1024, 540)), 392, "xiph"),
    "xiph_2k": (partial(_xiph, size=(2048, 1080)), 392, "xiph"),
}


def open_benchmark(name: str, root: Path) -> Benchmark:
    find, published_count, folder = _BENCHMARKS[name]
    samples = find(root)
    if not samples:
        download = name.partition("_")[0]
        raise InputError(
            f"no {name} samples in {root / folder}: set data_root, or run `sepconv-lab download {download}`"
        )
    return Benchmark(name, samples, published_count)
