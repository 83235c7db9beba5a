"""Cut detection on single-shot clips: with seconds cut out, and joined in every order and several surrounds.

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

from sepconv_lab.data.videos import find_clips
from sepconv_lab.media import cut_finder
from sepconv_lab.media.jumps import EARLIER_PAIRS, Change
from sepconv_lab.media.video import decode_rgb, open_video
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
    return sum(cuts_among(list(map(preview, frames))))


def cuts_among(previews: list[np.ndarray]) -> list[bool]:
    changes = [Change(*pair) for pair in pairwise(previews)]
    later = [*changes[1:], None]
    return [each.is_cut(changes[max(n - EARLIER_PAIRS, 0) : n], later[n]) for n, each in enumerate(changes)]


def is_held(before: list[np.ndarray], after: list[np.ndarray]) -> bool:
    """Where two runs of previews are joined."""
    changes = [Change(*pair) for pair in pairwise(before + after)]
    return changes[len(before) - 1].is_cut(changes[: len(before) - 1], changes[len(before)])


def jumps(frames: np.ndarray, rate: int) -> list[bool]:
    """One or two seconds are cut out, at every 12th frame."""
    previews = [preview(plain(frame)) for frame in frames]
    places = [(n, n + gap) for gap in (rate, 2 * rate) for n in range(EARLIER_PAIRS + 1, len(frames) - gap - 1, 12)]
    return [is_held(previews[end - EARLIER_PAIRS - 1 : end], previews[start : start + 2]) for end, start in places]


def report(label: str, paths: list[Path]) -> None:
    ends, fired, tried = {name: [] for name in SURROUNDS}, Counter(), Counter()
    held: list[bool] = []
    for path in progress(paths, desc=label):
        frames = np.stack(list(decode_rgb(path, 256)))
        for name, surround in SURROUNDS.items():
            previews = [preview(surround(frame)) for frame in frames]
            ends[name].append((previews[:2], previews[-2:]))
            fired[name] += sum(cuts_among(previews))
            tried[name] += len(frames) - 1
        with open_video(path) as (_, stream):
            held += jumps(frames, round(stream.average_rate))
        cases = {
            "punch-in of 1.5": [plain(frames[0]), plain(frames[1], zoom=1.5)],
            "steps of a fade to black": [lit(1 - n / 8, frames[n]) for n in range(9)],
            "edges of a flash": [lit(gain, frames[n], 40 * (gain > 1)) for n, gain in enumerate((1, 1.8, 1, 4, 1))],
        }
        for name, case in cases.items():
            fired[name], tried[name] = fired[name] + count_cuts(case), tried[name] + len(case) - 1
    print(f"{label}, {len(paths)} clips")
    print(f"  jump cuts: {sum(held)} of {len(held)} held")
    for name in tried:
        joins = [is_held(before[1], after[0]) for before, after in permutations(ends.get(name, ()), 2)]
        found = f"{sum(joins)} of {len(joins)} joins found; " if joins else ""
        print(f"  {name}: {found}fired on {fired[name]} of {tried[name]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--half", choices=["choosing", "reporting"], default="reporting")
    arguments = parser.parse_args()
    report(arguments.half, find_clips(arguments.clips)[arguments.half == "reporting" :: 2])
