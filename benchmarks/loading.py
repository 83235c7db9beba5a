"""The host's time for one crop of the paper's size: of Vimeo-90k with and without `data.cache`, and of the curriculum.

It is what a loader's worker does. A GPU turns the bytes into floats, and draws the generated scenes.

    python benchmarks/loading.py CLIP

The triplets are frames of the clip, saved as PNG files of Vimeo's size. The cache's files are in the page cache.
"""

import argparse
import itertools
import os
import tempfile
import time
from pathlib import Path

import torch
from PIL import Image

from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.data.vimeo import vimeo_data
from sepconv_lab.media.video import decode_rgb

COUNT = 8

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clip", type=Path)
    clip = parser.parse_args().clip
    torch.set_num_threads(1)  # As in a worker.
    with tempfile.TemporaryDirectory() as folder:
        root, os.environ["SEPCONV_LAB_CACHE"] = Path(folder), folder
        for n, frame in enumerate(itertools.islice(decode_rgb(clip), 3 * COUNT)):
            (path := root / f"sequences/{n // 3}/1/im{n % 3 + 1}.png").parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(frame).resize((448, 256)).save(path)
        (root / "tri_trainlist.txt").write_text("".join(f"{n}/1\n" for n in range(COUNT)))
        streams = {cache: CropStream(vimeo_data(root, 128, 0, cache).train, 128, 0) for cache in (False, True)}
        assert torch.equal(*(stream[range(COUNT)].triplets for stream in streams.values()))
        named = {"Vimeo-90k, decoded": streams[False], "Vimeo-90k, cached": streams[True]}
        named["The motion curriculum"] = CropStream(synthetic_data(4).train, 128, 0)
        for name, stream in named.items():
            stream.pending(range(16))
            started = time.process_time()
            for first in range(0, 160, 16):
                stream.pending(range(first, first + 16))
            print(f"{name}: {(time.process_time() - started) * 1000 / 160:.2f} ms")
