"""What `interpolate` does with no flags to grain and to still overlays: the figures of docs/model-card.md.

    python benchmarks/footage.py grain CLIPS       clean clips must get none, and added grain must stay steady
    python benchmarks/footage.py overlays CLIPS    labels and thin lines over pans, beside `crisp`

Every second clip, by name, is for choosing settings; the others are only for reporting.
"""

import argparse
import itertools
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import hard_cases
import numpy as np
import torch
import torch.nn.functional as F
from common import print_row
from motion import read

import sepconv_lab
from sepconv_lab.data.videos import find_clips
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.media.grain import is_grainy
from sepconv_lab.utils.memory import reuse_freed_memory
from sepconv_lab.utils.progress import progress

STRENGTHS = 4, 8, 16  # Deviations of the added grain, in 8-bit levels.
SIZES = {"360p": (360, 640), "720p": (720, 1280), "1080p": (1080, 1920)}


def grain(clips: list[Path]) -> None:
    model, given, shares = sepconv_lab.load(), defaultdict(list), defaultdict(list)
    for seed, clip in enumerate(progress(clips, unit="clip")):
        frames = read(clip, 12, None)
        for size, scale in (("own", 1), ("half", 2)):
            for first, last in ((0, 1), (9, 11)):
                pair = [to_pixels(F.avg_pool2d(frames[index], scale)[0]) for index in (first, last)]
                given[f"Clean, at {size} size"].append(clip.stem if gets_grain(model, pair) else None)
        small = to_pixels(read(clip, 1, 270)[0][0])
        for period in (20, 35, 60):
            given["Rippled"].append(clip.stem if gets_grain(model, hard_cases.rippled(small, period)) else None)
        picture = read(clip, 1, 360)[0]
        for strength in STRENGTHS:
            shares[strength].append(hard_cases.grain(model, picture, seed, strength / 255))
    for kind, names in given.items():
        print(f"{kind}: {sum(map(bool, names))} of {len(names)} pairs get grain", *filter(None, names))
    for strength, found in shares.items():
        print(f"Grain of {strength} levels comes out at {fmean(found):.0%} ({min(found):.0%} to {max(found):.0%})")


def gets_grain(model: torch.nn.Module, pair: list[np.ndarray]) -> bool:
    """The second conversion is spared where there can be none."""
    if not is_grainy(*(each.transpose(2, 0, 1) / np.float32(255) for each in pair)):
        return False
    default, off = (list(sepconv_lab.interpolate_frames(pair, model=model, grain=each))[1] for each in ("auto", "off"))
    return not np.array_equal(default, off)


def overlays(clips: list[Path]) -> None:
    """Each picture has another number of labels, speed and direction. A cell is the mean PSNR, and the worst."""
    models = {name: sepconv_lab.load(name) for name in ("swift", "crisp")}
    whole = [f"{name}, whole frame" for name in models]
    print_row(["Size", "Overlay", *models, *whole, "`swift` is worse in"], heading=True)
    for size, kind in itertools.product(SIZES, hard_cases.OVERLAY_KINDS):
        scores = []
        for seed, clip in enumerate(clips):
            (first, truth, last), covered = hard_cases.overlay_case(read(clip, 1, None)[0], SIZES[size], kind, seed)
            made = [model(first, last) for model in models.values()]
            everywhere = torch.ones_like(covered)
            scores.append([hard_cases.psnr(each, truth, where) for where in (covered, everywhere) for each in made])
        cells = [f"{fmean(each):.1f} ({min(each):.1f})" for each in zip(*scores, strict=True)]
        print_row([size, kind, *cells, f"{sum(ours < theirs for ours, theirs, *_ in scores)} of {len(scores)}"])


if __name__ == "__main__":
    tasks = {"grain": grain, "overlays": overlays}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=tasks)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--half", choices=["choosing", "reporting"], default="reporting")
    parser.add_argument("--stride", type=int, default=1, help="take one in so many of its clips")
    arguments = parser.parse_args()
    reuse_freed_memory()
    with torch.no_grad():
        tasks[arguments.what](find_clips(arguments.clips)[arguments.half == "reporting" :: 2 * arguments.stride])
