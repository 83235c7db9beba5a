"""The test sets of later papers, as their scoring code reads them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sepconv_lab.data.benchmarks import xiph
from sepconv_lab.data.benchmarks.samples import Sample, at, centre_crop, from_files, read_triplet
from sepconv_lab.data.lists import read_list
from sepconv_lab.media.images import list_frames, natural_key, read_rgb
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text

SNU_FILM_LEVELS = ("easy", "medium", "hard", "extreme")


def _first_folder(root: Path, *names: str) -> Path:
    """Returns a set's folder, under the name that its archive has, or ours."""
    return next((root / name for name in names if (root / name).is_dir()), root / names[0])


def snu_film(root: Path, level: str) -> list[Sample]:
    folder = _first_folder(root, "snu_film", "SNU-FILM", "SNU_FILM", "snufilm")
    listing = folder / f"test-{level}.txt"
    if not listing.is_file():
        listing = folder / "eval_modes" / listing.name
    if not listing.is_file():
        return []
    frames = folder / "test" if (folder / "test").is_dir() else folder
    triplets = {}
    for number, line in enumerate(read_text(listing).splitlines(), 1):
        paths = [word.strip('"').replace("\\", "/").split("/")[-3:] for word in line.split()]
        if not paths or line.lstrip().startswith("#"):
            continue
        if len(paths) != 3 or any(".." in parts for parts in paths):
            raise InputError(f"{listing}, line {number}: expected the paths of the first frame, the truth and the last")
        triplets["/".join(paths[1]).rpartition(".")[0]] = [frames.joinpath(*parts) for parts in paths]
    return from_files(triplets)


def septuplets(folder: Path) -> list[Sample]:
    listing = folder / "sep_testlist.txt"
    if not listing.is_file():
        return []
    triplets = {}
    for entry in sorted(read_list(listing, folder / "sequences")):
        triplets[entry] = [folder / "sequences" / entry / f"im{number}.png" for number in (3, 4, 5)]
    samples = []
    for sample in from_files(triplets):
        sequence = sample.files[0].parent
        samples.append(sample.between(sequence / "im1.png", sequence / "im7.png"))
    return samples


def _eighths(name: str, frames: Sequence[Path], load: Callable[[list[Path]], np.ndarray]) -> list[Sample]:
    """Returns a sample for each of the seven frames between the ends of nine."""
    samples = []
    for step in range(1, 8):
        files = [frames[0], frames[step], frames[8]]
        if all(map(Path.is_file, files)):
            samples.append(Sample(f"{name}/{files[1].stem}", files, partial(load, files), step / 8))
    return samples


def x_test(root: Path, size: tuple[int, int] | None = None) -> list[Sample]:
    folder = _first_folder(root, "x_test", "X4K1000FPS", "X_TEST", "X-TEST")
    scenes = sorted(folder.glob("test/Type*/*/")) or sorted(folder.glob("Type*/*/"))

    def load(files: list[Path]) -> np.ndarray:
        return xiph.load([xiph.Frame(path) for path in files], size) if size else read_triplet(files)

    samples = []
    for scene in scenes:
        frames = [scene / f"{number:04}.png" for number in range(0, 33, 4)]
        samples += _eighths(f"{scene.parent.name}/{scene.name}", frames, load)
    return samples


def gopro(root: Path) -> list[Sample]:
    folder = _first_folder(root, "gopro", "GOPRO_Large_all", "GoPro", "GOPRO")
    samples = []
    middle = partial(centre_crop, width=512, height=512)
    for clip in sorted(filter(Path.is_dir, folder.glob("test/*")), key=natural_key):
        frames = list_frames(clip)
        for first in range(0, len(frames) - 8, 8):
            found = _eighths(clip.name, frames[first : first + 9], lambda files: middle(read_triplet(files)))
            outer = at(frames, first - 8), at(frames, first + 16)
            samples += [sample.between(*outer, lambda path: middle(read_rgb(path))) for sample in found]
    return samples


def xiph_4k(root: Path) -> list[Sample]:
    return xiph.samples(
        root / "xiph", lambda frames: np.stack([centre_crop(frame.read(), 2048, 1080) for frame in frames])
    )
