"""The README's animation: a generated scene at 3 frames a second, beside the built-in model's 24.

python examples/animation.py docs/results/animation.webp
"""

import sys

import numpy as np
from PIL import Image, ImageDraw

import sepconv_lab
from sepconv_lab.data.synthetic import HELD_OUT_TEXTURES, draw_scenes, render

FACTOR, SOURCES = 8, 5

scene = draw_scenes([np.random.default_rng(4)], 30, HELD_OUT_TEXTURES)
times = [index - SOURCES // 2 + 0.5 for index in range(SOURCES)]
sources = render(scene, times, 192, 288)[0].mul(255).round().byte().permute(0, 2, 3, 1).numpy()
smooth = list(sepconv_lab.interpolate_frames(sources, factor=FACTOR, detect_cuts=False))[: 1 - FACTOR]

pictures = []
for index, frame in enumerate(smooth):
    picture = Image.fromarray(np.hstack([sources[index // FACTOR], np.full((192, 6, 3), 255, np.uint8), frame]))
    for left, label in ((8, "input"), (302, f"--factor {FACTOR}")):
        ImageDraw.Draw(picture).text((left, 6), label, "white", font_size=15, stroke_width=2, stroke_fill="black")
    pictures.append(picture)
there_and_back = pictures + pictures[-2:0:-1]
there_and_back[0].save(sys.argv[1], save_all=True, append_images=there_and_back[1:], duration=42, loop=0, quality=60)
