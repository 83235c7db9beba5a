"""The Xiph benchmarks: frames 2, 4, ..., 98 of eight 4K clips, from their neighbours."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from sepconv_lab.data.benchmarks.samples import Sample
from sepconv_lab.media.images import read_rgb
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import check_frame_size

FRAME_COUNT = 100
CLIPS = dict.fromkeys(("BoxingPractice", "Crosswalk"), "ElFuente") | {"DrivingPOV": "Chimera"}
CLIPS |= dict.fromkeys(("FoodMarket", "FoodMarket2", "RitualDance", "SquareAndTimelapse", "Tango"), "ElFuente")


def file_name(clip: str) -> str:
    return f"Netflix_{clip}_4096x2160_60fps_10bit_420.y4m"


@dataclass(frozen=True)
class Y4mLayout:
    """Y4M is a line of header and then frames of equal length, so any frame can be read alone."""

    header: bytes
    frame_bytes: int

    @classmethod
    def parse(cls, start: bytes, source: object) -> "Y4mLayout":
        header, _, rest = start.partition(b"\n")
        fields = {field[:1]: field[1:] for field in header.split()[1:]}
        colour = fields.get(b"C", b"420")
        sized = fields.get(b"W", b"").isdigit() and fields.get(b"H", b"").isdigit()
        if not (
            header.startswith(b"YUV4MPEG2") and rest.startswith(b"FRAME\n") and sized and colour.startswith(b"420")
        ):
            raise InputError(f"{source} is not a 4:2:0 Y4M video")
        width, height = int(fields[b"W"]), int(fields[b"H"])
        check_frame_size(width, height, source)
        samples = width * height + 2 * -(-width // 2) * -(-height // 2)
        return cls(header + b"\n", len(b"FRAME\n") + samples * (2 if colour.startswith(b"420p1") else 1))

    def offset(self, frames: int) -> int:
        return len(self.header) + frames * self.frame_bytes


@dataclass(frozen=True)
class Frame:
    path: Path
    index: int = 0
    layout: Y4mLayout | None = None  # None for a PNG.

    def read(self) -> np.ndarray:
        if self.layout is None:
            return read_rgb(self.path)
        import io

        import av

        with self.path.open("rb") as file:
            file.seek(self.layout.offset(self.index))
            alone = io.BytesIO(self.layout.header + file.read(self.layout.frame_bytes))
        # Bicubic with no other flags is what `ffmpeg -pix_fmt rgb24` does, and so what users' PNGs hold.
        with av.open(alone, "r", format="yuv4mpegpipe") as container:
            return next(container.decode(video=0)).to_ndarray(format="rgb24", interpolation="BICUBIC")


def _clip_frames(folder: Path, clip: str) -> dict[int, Frame]:
    """By number, counting from 1, in whichever layout has the most."""
    numbers = range(1, FRAME_COUNT + 1)
    layouts = [
        {number: Frame(path) for number in numbers if (path := folder / f"{clip}{separator}{number:03}.png").is_file()}
        for separator in "-/"
    ]
    for path in (folder / file_name(clip), folder / CLIPS[clip] / file_name(clip)):
        if path.is_file():
            with path.open("rb") as file:
                layout = Y4mLayout.parse(file.read(1024), path)
            size = path.stat().st_size
            layouts.append(
                {number: Frame(path, number - 1, layout) for number in numbers if layout.offset(number) <= size}
            )
    return max(layouts, key=len)


def samples(folder: Path, load: Callable[[Sequence[Frame]], np.ndarray]) -> list[Sample]:
    def alone(frame: Frame | None) -> Callable[[], np.ndarray] | None:
        return None if frame is None else lambda: load([frame])[0]

    found = []
    for clip in CLIPS:
        frames = _clip_frames(folder, clip)
        for target in range(2, FRAME_COUNT, 2):
            if all(target + step in frames for step in (-1, 0, 1)):
                triplet = [frames[target + step] for step in (-1, 0, 1)]
                files, outer = [each.path for each in triplet], (alone(frames.get(target + step)) for step in (-3, 3))
                found.append(Sample(f"{clip}-{target:03}", files, functools.partial(load, triplet), 0.5, *outer))
    return found


@functools.lru_cache(maxsize=8)  # Neighbouring samples share frames.
def _resized(frame: Frame, size: tuple[int, int], _modified: int) -> np.ndarray:
    pixels = torch.from_numpy(frame.read()).permute(2, 0, 1).float()
    return F.adaptive_avg_pool2d(pixels, size[::-1]).add_(0.5).byte().permute(1, 2, 0).numpy()


def load(frames: Sequence[Frame], size: tuple[int, int]) -> np.ndarray:
    """An area resize of the 8-bit frames to (width, height), with halves rounded up."""
    return np.stack([_resized(frame, size, frame.path.stat().st_mtime_ns) for frame in frames])
