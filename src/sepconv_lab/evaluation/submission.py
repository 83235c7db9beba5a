"""Predictions for Middlebury's hidden test (the paper's Table 6), which only its organisers can score."""

import logging
import zipfile
from pathlib import Path

import torch

from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.media.images import Picture, encode_picture, read_rgb
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

HIDDEN_SCENES = ("Backyard", "Basketball", "Dumptruck", "Evergreen", "Mequon", "Schefflera", "Teddy", "Urban")

logger = logging.getLogger(__name__)


def find_hidden_scenes(data_root: Path) -> dict[str, list[Path]]:
    folder = data_root / "middlebury" / "eval-data"
    scenes = {scene: [folder / scene / f"frame{number}.png" for number in (10, 11)] for scene in HIDDEN_SCENES}
    missing = [scene for scene, files in scenes.items() if not all(map(Path.is_file, files))]
    if missing:
        raise InputError(f"{folder} lacks {', '.join(missing)}: run `sepconv-lab download middlebury_hidden`")
    return scenes


def write_submission(method: Method, data_root: Path, target: Path, device: torch.device) -> None:
    """A zip file of `<Scene>/frame10i11.png`."""
    with storage.atomic_path(target) as partial, zipfile.ZipFile(partial, "w") as archive:
        for scene, files in progress(find_hidden_scenes(data_root).items(), desc="Hidden scenes"):
            prediction = method(*(to_floats(read_rgb(path))[None].to(device) for path in files))
            archive.writestr(f"{scene}/frame10i11.png", encode_picture(Picture(to_pixels(prediction[0])), ".png"))
    logger.info("Middlebury submission: %s", target)
