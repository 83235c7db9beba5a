"""Cut detection on a folder of single-shot clips joined end to end, in every order and in several surrounds.

    python benchmarks/cuts.py CLIPS

Every second clip, by name, is for choosing the thresholds; the others are only for reporting.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
from PIL import Image

from sepconv_lab.data.clip_cache import cached_clip
from sepconv_lab.data.videos import find_clips
from sepconv_lab.media import cut_finder
from sepconv_lab.utils.progress import progress

WIDTH, HEIGHT = 320, 180


def boxed(size: tuple[int, int], frame: np.ndarray, zoom: float = 1) -> np.ndarray:
    image, out = Image.fromarray(frame), np.zeros((HEIGHT, WIDTH, 3), np.uint8)
    x, y = (side * (1 - 1 / zoom) / 2 for side in image.size)
    top, left = (HEIGHT - size[1]) // 2, (WIDTH - size[0]) // 2
    out[top : top + size[1], left : left + size[0]] = image.resize(
        size, Image.Resampling.BILINEAR, (x, y, image.width - x, image.height - y)
    )
    return out


def lit(gain: float, frame: np.ndarray, lift: float = 0) -> np.ndarray:
    return np.rint(plain(frame) * float(gain) + lift).clip(0, 255).astype(np.uint8)


plain = partial(boxed, (WIDTH, HEIGHT))
SURROUNDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "plain": plain,
    "pillarboxed": partial(boxed, (102, HEIGHT)),
    "letterboxed": partial(boxed, (WIDTH, 120)),
    "dark": partial(lit, 0.12),
}


def preview(frame: np.ndarray) -> np.ndarray:
    return cut_finder.preview(frame.transpose(2, 0, 1).astype(np.float32) / 255)


def count_cuts(frames: list[np.ndarray]) -> int:
    return sum(cut_finder.is_cut(*pair) for pair in pairwise(map(preview, frames)))


def report(label: str, paths: list[Path], stride: int) -> None:
    ends, fired, tried = {name: [] for name in SURROUNDS}, Counter(), Counter()
    for path in progress(paths, desc=label):
        clip = cached_clip(path, 256)
        frames = np.fromfile(clip.frames_file, np.uint8).reshape(-1, clip.height, clip.width, 3)
        for name, surround in SURROUNDS.items():
            ends[name].append([preview(surround(frame)) for frame in frames[[0, -1]]])
            runs = [frames] if stride == 1 else [frames[n : n + 2] for n in range(0, len(frames) - 1, stride)]
            fired[name] += sum(count_cuts(list(map(surround, run))) for run in runs)
            tried[name] += sum(len(run) - 1 for run in runs)
        cases = {
            "punch-in of 1.5": [plain(frames[0]), plain(frames[1], zoom=1.5)],
            "steps of a fade to black": [lit(1 - n / 8, frames[n]) for n in range(9)],
            "edges of a flash": [lit(gain, frames[n], 40 * (gain > 1)) for n, gain in enumerate((1, 1.8, 1, 4, 1))],
        }
        for name, case in cases.items():
            fired[name], tried[name] = fired[name] + count_cuts(case), tried[name] + len(case) - 1
    print(f"{label}, {len(paths)} clips")
    for name in tried:
        joins = [cut_finder.is_cut(before[1], after[0]) for before, after in permutations(ends.get(name, ()), 2)]
        found = f"{sum(joins)} of {len(joins)} joins found; " if joins else ""
        print(f"  {name}: {found}fired on {fired[name]} of {tried[name]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--half", choices=["choosing", "reporting"], default="reporting")
    parser.add_argument("--stride", type=int, default=1, help="try only every so many pairs within a clip")
    arguments = parser.parse_args()
    report(arguments.half, find_clips(arguments.clips)[arguments.half == "reporting" :: 2], arguments.stride)
