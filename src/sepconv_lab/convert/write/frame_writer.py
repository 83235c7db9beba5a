"""Writes numbered images, and the animations that are made from them once all are there."""

import contextlib
import dataclasses
import json
import logging
import os
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from PIL import Image

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.convert.write.metadata import warn_of_lost_tags
from sepconv_lab.convert.write.rendering import Renderer, Target
from sepconv_lab.convert.write.video_writer import VideoSettings, VideoWriter
from sepconv_lab.media import colour, images
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.progress import progress

logger = logging.getLogger(__name__)


def frame_name(index: int, suffix: str) -> str:
    return f"{index:08}{suffix}"


class FrameWriter:
    """Upright, with square pixels. Beside the folder is a list of their times."""

    def __init__(self, folder: Path, suffix: str, footage: Footage, rate: Fraction, saved: dict[str, Any]) -> None:
        self.folder, self.suffix, self.footage, self.rate = folder, suffix, footage, rate
        self.count, self.times = saved.get("count", 0), folder.with_name("times")
        self.new_times: list[str] = []
        self.renderers: dict[str, Renderer] = {}
        folder.mkdir(exist_ok=True)
        with self.times.open("ab") as file:
            file.truncate(saved.get("bytes", 0))

    def write(self, timed: Timed[colour.Native]) -> None:
        picture = timed.frame
        if self.footage.video_source or not isinstance(picture, Picture):
            frame = colour.to_video_frame(picture)
            layout = ("rgb24", "rgba", "rgb48le", "rgba64le")[
                colour.has_alpha(frame.format) + 2 * (colour.bit_depth(frame.format) > 8)
            ]
            renderer = self.renderers.setdefault(layout, Renderer(self.footage, Target(layout)))
            picture = Picture(renderer.render(frame).to_ndarray().copy(), is_grey=getattr(picture, "is_grey", False))
        if picture.layers:
            from sepconv_lab.media.exr import at_rate

            picture = dataclasses.replace(picture, layers=at_rate(picture.layers, self.rate))
        (self.folder / frame_name(self.count, self.suffix)).write_bytes(images.encode_picture(picture, self.suffix))
        self.new_times.append(json.dumps([str(timed.time), str(timed.duration)]) + "\n")
        self.count += 1

    def end_part(self) -> dict[str, Any]:
        for index in range(self.count - len(self.new_times), self.count):
            with (self.folder / frame_name(index, self.suffix)).open("rb+") as file:
                os.fsync(file.fileno())
        with self.times.open("ab") as file:
            file.write("".join(self.new_times).encode())
            file.flush()
            os.fsync(file.fileno())
        self.new_times = []
        return {"count": self.count, "bytes": self.times.stat().st_size}

    def finish(self) -> None:
        self.end_part()

    def files(self) -> Iterator[Timed[Path]]:
        with self.times.open() as file:
            for index, line in enumerate(file):
                yield Timed(self.folder / frame_name(index, self.suffix), *map(Fraction, json.loads(line)))


def warn_of_dropped_tracks(footage: Footage, kind: str) -> None:
    warn_of_lost_tags(footage, kind)
    if footage.video_source:
        footage.video_source.wants_other_packets = False
        with footage.video_source.open() as clock:
            kinds = {each.type for each in clock.container.streams if each.index != clock.video.index}
            names = {"audio": "sound", "subtitle": "subtitles", "video": "other pictures", "attachment": "attachments"}
            dropped = [names.get(each, "data tracks") for each in sorted(kinds)] + ["chapters"] * bool(
                clock.container.chapters()
            )
        if dropped:
            logger.warning("%s cannot hold the input's %s, which the output lacks", kind, " and ".join(dropped))


def join_by_ffmpeg(frames: FrameWriter, target: Path, settings: VideoSettings) -> None:
    """GIF and APNG, whose encoders cannot be started again half way."""
    first = next(frames.files())
    picture, source = images.read_picture(first.frame), frames.footage
    footage = Footage(
        source.frames, picture, Fraction(0), Fraction(0), settings.rate, None, None, source.damage, plays=source.plays
    )
    with contextlib.ExitStack() as stack:
        writer = VideoWriter(target, footage, settings, stack)
        for each in progress(frames.files(), desc="Putting the file together", total=frames.count, unit="frame"):
            writer.write(Timed(images.read_picture(each.frame), each.time - first.time, each.duration))
        writer.finish()


class _Flipbook(Image.Image):
    """To Pillow it is one animated image, of which only a frame is in memory."""

    def __init__(self, paths: list[Path], mode: str) -> None:
        super().__init__()
        self.paths, self.wanted_mode, self.n_frames, self.place = paths, mode, len(paths), 0
        self.is_animated = len(paths) > 1
        self.seek(0)

    def seek(self, frame: int) -> None:
        if frame >= self.n_frames:
            raise EOFError
        image = Image.fromarray(images.read_picture(self.paths[frame]).in_8_bits().pixels).convert(self.wanted_mode)
        self.im, self._mode, self._size, self.place = image.im, image.mode, image.size, frame

    def tell(self) -> int:
        return self.place


def join_by_pillow(frames: FrameWriter, target: Path, kind: str, quality: int | None) -> None:
    """WebP and AVIF. FFmpeg gets the last delay of the one wrong, and leaves out the alpha of the other."""
    files, plays = list(frames.files()), frames.footage.plays or 0
    ends = [
        round(1000 * (time - files[0].time))
        for time in (*(each.time for each in files), files[-1].time + files[-1].duration)
    ]
    delays = [max(after - before, 1) for before, after in pairwise(ends)]
    has_alpha = frames.footage.has_transparency and colour.alpha_of(images.read_picture(files[0].frame)) is not None
    options: dict[str, Any] = {"quality": 100 - (10 if quality is None else quality), "duration": delays}
    options |= {"loop": plays, "lossless": quality == 0, "background": (0, 0, 0, 0)} if kind == "WEBP" else {}
    options |= frames.footage.image_metadata
    if kind == "AVIF" and plays:
        logger.warning("the loop count is not kept, so the AVIF plays for ever")
    try:
        with target.open("wb") as file:
            _Flipbook([each.frame for each in files], "RGBA" if has_alpha else "RGB").save(
                file, kind, save_all=True, **options
            )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot write {kind}: {first_line(error)}") from error
