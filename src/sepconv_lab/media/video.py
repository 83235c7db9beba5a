"""Opening and decoding video files, with FFmpeg's errors turned into ours."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_FRAME_PIXELS, check_frame_size

VIDEO_SUFFIXES = frozenset(
    {
        ".3gp",
        ".avi",
        ".flv",
        ".gif",
        ".m2ts",
        ".m4v",
        ".mkv",
        ".mov",
        ".mp4",
        ".mpeg",
        ".mpg",
        ".mts",
        ".mxf",
        ".ogv",
        ".ts",
        ".webm",
        ".wmv",
        ".y4m",
    }
)
# swscale's area, full_chroma_int, full_chroma_inp, accurate_rnd and bitexact, which older PyAV has no names for.
_EXACT_AREA = 0x20 | 0x2000 | 0x4000 | 0x40000 | 0x80000
# Old files have tags that are not UTF-8. PyAV bears them unasked from 19 on.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


@contextlib.contextmanager
def open_video(path: Path, pipe: BinaryIO | None = None) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """The file, or the pipe of that name, and its main picture stream, which is never its cover art."""
    if pipe is None and not path.is_file():
        raise InputError(f"no such file: {path}")
    try:
        # An absolute path, so that a name like `a:b.mp4` is not taken for a protocol.
        options = {"protocol_whitelist": "file", "max_pixels": str(2 * MAX_FRAME_PIXELS)}
        container = av.open(pipe or str(path.absolute()), "r", options=options, **_ANY_TAGS)
    except av.FFmpegError as error:
        raise InputError(f"{path} is not a video, or is damaged: {first_line(error)}") from error
    with container:
        streams = [
            each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic
        ]
        stream = max((each for each in streams if each.codec_context), key=_rank, default=None)
        if stream is None:
            raise InputError(f"{path} has no video stream that can be decoded")
        check_frame_size(stream.width, stream.height, path)
        stream.codec_context.options = {"max_pixels": str(2 * MAX_FRAME_PIXELS)}
        yield container, stream


def _rank(stream: av.VideoStream) -> tuple[bool, bool, int]:
    """As players choose: the default track, and then the largest. A thumbnail is not the film, however it is marked."""
    lasts_a_moment = stream.metadata.get("DURATION", "").startswith(("00:00:00.0", "00:00:00.1"))  # Matroska's tag.
    is_thumbnail = stream.frames == 1 or lasts_a_moment
    is_default = bool(stream.disposition & av.stream.Disposition.default)
    return not is_thumbnail, is_default, stream.width * stream.height


def decode_frames(path: Path) -> Iterator[av.VideoFrame]:
    with open_video(path) as (container, stream):
        try:
            yield from container.decode(stream)
        except av.FFmpegError as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from error


def decode_rgb(path: Path, short_side: int | None = None) -> Iterator[np.ndarray]:
    """Upright [H, W, 3] frames, whose shorter side is at most `short_side`. They are uint8, or if deeper uint16."""
    scaler = VideoReformatter()
    for frame in decode_frames(path):
        width, height = reduced_size(frame.width, frame.height, short_side)
        is_deep = any(component.bits > 8 for component in frame.format.components)
        rgb = scaler.reformat(
            frame, width, height, "rgb48le" if is_deep else "rgb24", interpolation=_EXACT_AREA, threads=1
        )
        yield np.rot90(rgb.to_ndarray(), round(frame.rotation / 90))


def reduced_size(width: int, height: int, short_side: int | None) -> tuple[int, int]:
    scale = min(1.0, short_side / min(width, height)) if short_side else 1.0
    return round(width * scale), round(height * scale)
