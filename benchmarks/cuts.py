"""Cut detection on a folder of single-shot clips joined end to end.

    python benchmarks/cuts.py CLIPS

Every second clip, by name, is for choosing the threshold; the others are only for reporting it.
"""

import argparse
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np

from sepconv_lab.data.videos import find_clips
from sepconv_lab.media import cuts
from sepconv_lab.media.video import decode_rgb
from sepconv_lab.progress import progress


def report(label: str, paths: list[Path]) -> None:
    clips = [list(map(cuts.thumbnail, decode_rgb(path, 128))) for path in progress(paths, desc=label)]
    in_order = [cuts.is_cut(before[-1], after[0]) for before, after in pairwise(clips)]
    joins = np.array([cuts.cut_score(before[-1], after[0]) for before, after in permutations(clips, 2)])
    within = [pair for clip in clips for pair in pairwise(clip)]
    print(
        f"{label}: {sum(in_order)} of {len(in_order)} joins found in order of name, "
        f"{(joins > cuts.CUT_THRESHOLD).sum()} of {len(joins)} in every order; "
        f"fired on {sum(cuts.is_cut(*pair) for pair in within)} of {len(within)} other pairs"
    )
    if label == "choosing":
        hardest = sorted(within, key=lambda pair: np.abs(pair[0] - pair[1]).mean())[-len(within) // 5 :]
        highest = np.sort([cuts.cut_score(*pair) for pair in hardest])[::-1]
        print(f"  lowest scores of joins: {np.sort(joins)[:8].round(3)}\n  highest of the rest: {highest[:8].round(3)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--choose-only", action="store_true", help="leave the reporting half unseen")
    arguments = parser.parse_args()
    found = find_clips(arguments.clips)
    report("choosing", found[::2])
    if not arguments.choose_only:
        report("reporting", found[1::2])
