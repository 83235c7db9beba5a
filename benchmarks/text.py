"""Subtitles and a game's score that change over real clips: PSNR on the nearer text's opaque pixels, at each change.

Usage: python benchmarks/text.py CLIP... [--sheet FILE.png]
"""

import argparse
import itertools
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import sepconv_lab

LINES = ["Where did you leave the keys?", "They are on the kitchen table.", "", "No, I looked there already!"]
SCORES = ["SCORE 01480", "SCORE 01490", "SCORE 01500", "SCORE 01501"]
HELD = 3  # Frames for which each is shown.


def lettered(frame: np.ndarray, number: int) -> np.ndarray:
    image = Image.fromarray(frame)
    width, height = image.size
    draw = ImageDraw.Draw(image)
    style = {"stroke_width": height // 200, "stroke_fill": "black", "font": ImageFont.load_default(height // 18)}
    draw.text((width / 2, 0.88 * height), LINES[number], anchor="mm", fill="white", **style)
    draw.text((0.03 * width, 0.04 * height), SCORES[number], fill="yellow", **style)
    return np.asarray(image)


def psnr_on_text(frame: np.ndarray, number: int) -> float:
    on_black = lettered(np.zeros_like(frame), number)
    is_ink = (on_black == lettered(np.full_like(frame, 255), number)).all(2)
    error = np.square(frame.astype(float) - on_black)[is_ink].mean()
    return 10 * np.log10(255**2 / max(error, 255**2 * 1e-6))  # At most 60 dB.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--sheet", type=Path, help="a picture of the frames at the changes")
    options = parser.parse_args()

    rows = []
    for clip, (width, height) in itertools.product(options.clips, [(854, 480), (1920, 1080)]):
        with av.open(str(clip)) as container:
            decoded = itertools.islice(container.decode(video=0), HELD * len(LINES))
            scene = [frame.to_ndarray(width=width, height=height, format="rgb24") for frame in decoded]
        made = list(sepconv_lab.interpolate_frames(lettered(frame, n // HELD) for n, frame in enumerate(scene)))
        at_changes = made[2 * HELD - 1 :: 2 * HELD][: len(LINES) - 1]
        scores = [max(psnr_on_text(frame, n), psnr_on_text(frame, n + 1)) for n, frame in enumerate(at_changes)]
        print(f"{clip.stem:24} {height:5}p ", "  ".join(f"{score:5.1f}" for score in scores), flush=True)
        rows.append(np.hstack([Image.fromarray(frame).resize((640, 360)) for frame in at_changes]))
    if options.sheet:
        Image.fromarray(np.vstack(rows)).save(options.sheet)


if __name__ == "__main__":
    main()
