"""Writes a folder of numbered PNG frames, which appears only when it is whole."""

import contextlib
import logging
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from sepconv_lab.convert.rendering import Renderer, Target
from sepconv_lab.convert.sources import Footage
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.errors import InputError
from sepconv_lab.media import colour
from sepconv_lab.media.images import Picture, encode_picture
from sepconv_lab.media.video import open_video

_OUR_FRAME = re.compile(r"\d{8}\.png|\.DS_Store|Thumbs\.db")

logger = logging.getLogger(__name__)


class FolderWriter:
    def __init__(self, folder: Path, footage: Footage) -> None:
        source = colour.to_video_frame(footage.first).format
        layouts = ("rgb48le", "rgba64le") if colour.bit_depth(source) > 8 else ("rgb24", "rgba")
        self.renderer = Renderer(footage, Target(layouts[colour.has_alpha(source)])) if footage.video else None
        self.folder, self.count = folder, 0

    def write(self, timed: Timed[colour.Native]) -> None:
        picture = timed.frame
        if self.renderer:
            picture = Picture(self.renderer.render(colour.to_video_frame(picture)).to_ndarray().copy())
        assert isinstance(picture, Picture)
        (self.folder / f"{self.count:08}.png").write_bytes(encode_picture(picture, ".png"))
        self.count += 1


def check_replaceable(folder: Path) -> None:
    """`--overwrite` replaces an earlier output, never a folder of someone's other files."""
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, so it cannot become a folder of frames")
    if stranger := next((path for path in folder.iterdir() if not _OUR_FRAME.fullmatch(path.name)), None):
        raise InputError(
            f"{folder} holds {stranger.name}, which is not a frame of an earlier output: choose another folder"
        )


@contextlib.contextmanager
def write_folder(path: Path, footage: Footage) -> Iterator[FolderWriter]:
    if footage.video:
        with open_video(footage.video) as (container, _):
            if container.streams.audio or container.streams.subtitles:
                logger.warning("sound and subtitles are dropped, because a folder of frames cannot hold them")
    path = path.resolve()
    staging, old = (path.with_name(f".{path.name[:48]}.{uuid.uuid4().hex[:8]}.partial") for _ in range(2))
    staging.mkdir(parents=True)
    try:
        yield FolderWriter(staging, footage)
        if path.exists():
            check_replaceable(path)
            path.rename(old)
        staging.rename(path)
    finally:
        for folder in (staging, old):
            shutil.rmtree(folder, ignore_errors=True)
