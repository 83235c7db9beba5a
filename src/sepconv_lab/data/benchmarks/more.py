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
    """Under the name that its archive has, or ours."""
    return next((root / name for name in names if (root / name).is_dir()), root / names[0])


def snu_film(root: Path, level: str) -> list[Sample]:
    folder = _first_folder(root, "snu_film", "SNU-FILM", "SNU_FILM", "snufilm")
    listing = next(
        (path for path in (folder / f"test-{level}.txt", folder / f"eval_modes/test-{level}.txt") if path.is_file()),
        None,
    )
    frames, triplets = folder / "test" if (folder / "test").is_dir() else folder, {}
    for number, line in enumerate(read_text(listing).splitlines() if listing else (), 1):
        paths = [word.strip('"').replace("\\", "/").split("/")[-3:] for word in line.split()]
        if not paths or line.lstrip().startswith("#"):
            continue
        if len(paths) != 3 or any(".." in each for each in paths):
            raise InputError(f"{listing}, line {number}: expected the paths of the first frame, the truth and the last")
        triplets["/".join(paths[1]).rpartition(".")[0]] = [frames.joinpath(*each) for each in paths]
    return from_files(triplets)


def septuplets(folder: Path) -> list[Sample]:
    entries = (
        sorted(read_list(listing, folder / "sequences")) if (listing := folder / "sep_testlist.txt").is_file() else []
    )
    samples = from_files({entry: [folder / "sequences" / entry / f"im{n}.png" for n in (3, 4, 5)] for entry in entries})
    return [each.between(each.files[0].with_name("im1.png"), each.files[0].with_name("im7.png")) for each in samples]


def _eighths(name: str, frames: Sequence[Path], load: Callable[[list[Path]], np.ndarray]) -> list[Sample]:
    """The seven frames between the ends of nine."""
    triplets = {step: [frames[0], frames[step], frames[8]] for step in range(1, 8)}
    whole = {step: files for step, files in triplets.items() if all(map(Path.is_file, files))}
    return [Sample(f"{name}/{files[1].stem}", files, partial(load, files), step / 8) for step, files in whole.items()]


def x_test(root: Path, size: tuple[int, int] | None = None) -> list[Sample]:
    folder = _first_folder(root, "x_test", "X4K1000FPS", "X_TEST", "X-TEST")
    scenes = sorted(folder.glob("test/Type*/*/")) or sorted(folder.glob("Type*/*/"))

    def load(files: list[Path]) -> np.ndarray:
        return xiph.load([xiph.Frame(path) for path in files], size) if size else read_triplet(files)

    return [
        sample
        for scene in scenes
        for sample in _eighths(f"{scene.parent.name}/{scene.name}", [scene / f"{4 * n:04}.png" for n in range(9)], load)
    ]


def gopro(root: Path) -> list[Sample]:
    folder, samples = _first_folder(root, "gopro", "GOPRO_Large_all", "GoPro", "GOPRO"), []
    middle = partial(centre_crop, width=512, height=512)
    for clip in sorted(filter(Path.is_dir, folder.glob("test/*")), key=natural_key):
        frames = list_frames(clip)
        for first in range(0, len(frames) - 8, 8):
            found = _eighths(clip.name, frames[first : first + 9], lambda files: middle(read_triplet(files)))
            outer = at(frames, first - 8), at(frames, first + 16)
            samples += [each.between(*outer, lambda path: middle(read_rgb(path))) for each in found]
    return samples


def xiph_4k(root: Path) -> list[Sample]:
    return xiph.samples(
        root / "xiph", lambda frames: np.stack([centre_crop(each.read(), 2048, 1080) for each in frames])
    )
