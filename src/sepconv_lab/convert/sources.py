"""Footage on the way in: a video or GIF, a folder of frames, or two images."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
from av.container import InputContainer
from av.sidedata.sidedata import Type as SideData

from sepconv_lab.convert.timeline import Timed
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.media import colour, images
from sepconv_lab.media.colour import Native
from sepconv_lab.media.video import decode_frames, open_video
from sepconv_lab.progress import progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Footage:
    frames: Callable[[], Iterator[Timed[Native]]]
    first: Native
    rate: Fraction  # Nominal; each frame has its own time.
    count: int
    duration: Fraction
    video: Path | None = None  # Where sound, subtitles and metadata are.
    origin: Fraction = Fraction(0)  # The time in that file that becomes zero.
    pixel_shape: Fraction = Fraction(1)
    display_matrix: bytes | None = None
    mastering_display: bytes | None = None
    light_level: bytes | None = None
    transfer_tags: tuple[int, int] = (colour.UNTAGGED, colour.UNTAGGED)  # Primaries and transfer function.


def open_footage(paths: Sequence[Path], image_rate: Fraction) -> Footage:
    for path in paths:
        if not path.exists():
            raise InputError(f"no such file: {path}")
    if len(paths) == 2:
        return _open_images(paths, image_rate)
    (path,) = paths
    if path.is_dir():
        if not (files := images.list_frames(path)):
            raise InputError(f"{path} holds no images")
        return _open_images(files, image_rate)
    if images.is_image(path):
        raise InputError(f"{path} is one image: give two, a folder of frames, or a video")
    return _open_video(path)


def _open_images(files: Sequence[Path], rate: Fraction) -> Footage:
    sizes = [images.picture_size(path) for path in progress(files, desc="Checking frames", unit="frame")]
    for path, size in zip(files, sizes, strict=True):
        check_same_size(sizes[0], size, files[0], path)

    def frames() -> Iterator[Timed[Native]]:
        return (Timed(images.read_picture(path), index / rate, 1 / rate) for index, path in enumerate(files))

    return Footage(frames, images.read_picture(files[0]), rate, len(files), len(files) / rate)


def check_same_size(first: tuple[int, int], other: tuple[int, int], first_name: object, other_name: object) -> None:
    if first != other:
        raise InputError(
            f"frames differ in size: {first_name} is {first[0]}x{first[1]}, and {other_name} is {other[0]}x{other[1]}"
        )


def _open_video(path: Path) -> Footage:
    with open_video(path) as (container, stream):
        count, duration = _survey(path, container, stream)
        rate = Fraction(stream.guessed_rate or stream.average_rate or 25)
        if duration and rate > 4 * count / duration:  # With uneven timestamps, FFmpeg's guess can be their resolution.
            rate = (count / duration).limit_denominator(1001)
        origin = Fraction(max(container.start_time or 0, 0), av.time_base)
        pixel_shape, tick = Fraction(stream.sample_aspect_ratio or 1), Fraction(stream.time_base or 0)
    first = next(decode_frames(path), None)
    if first is None:
        raise InputError(f"{path} has no frames that can be decoded")
    if first.interlaced_frame:
        logger.warning("%s is marked as interlaced, and is treated as whole frames: deinterlace it first", path)
    alpha = colour.has_alpha(first.format) or first.format.has_palette
    if alpha and path.suffix.lower() == ".gif":  # They all decode with alpha, but few use it.
        alpha = bool(first.to_ndarray(format="rgba")[..., 3].min() < 255)
    # Read from a frame that goes no further: PyAV's side data holds on to its frame.
    kinds = SideData.DISPLAYMATRIX, SideData.MASTERING_DISPLAY_METADATA, SideData.CONTENT_LIGHT_LEVEL
    side_data = {kind: bytes(found) for kind in kinds if (found := first.side_data.get(kind)) is not None}
    return Footage(
        partial(_video_frames, path, rate, tick, origin, alpha),
        colour.to_native(first, alpha),
        rate,
        count,
        duration or count / rate,
        path,
        origin,
        pixel_shape,
        side_data.get(SideData.DISPLAYMATRIX),
        side_data.get(SideData.MASTERING_DISPLAY_METADATA),
        side_data.get(SideData.CONTENT_LIGHT_LEVEL),
        (first.color_primaries, first.color_trc),
    )


def _survey(path: Path, container: InputContainer, video: av.VideoStream) -> tuple[int, Fraction]:
    """Count frames without decoding them, so that a truncated file is refused before any work is done."""
    count, ends_badly = 0, False
    spans: dict[int, tuple[float, float]] = {}
    try:
        for packet in progress(container.demux(), desc="Checking the video", unit="packet"):
            if packet.size and packet.stream.index == video.index:
                count, ends_badly = count + (not packet.is_discard), packet.is_corrupt
            if (stamp := packet.pts if packet.pts is not None else packet.dts) is not None:
                start, end = float(stamp * packet.time_base), float((stamp + (packet.duration or 0)) * packet.time_base)
                earliest, latest = spans.get(packet.stream.index, (start, end))
                spans[packet.stream.index] = min(earliest, start), max(latest, end)
    except av.FFmpegError as error:
        raise InputError(f"{path} is damaged or truncated: {first_line(error)}") from error
    kind = container.format.name.split(",")[0]
    start, end = spans.get(video.index, (0.0, 0.0))
    if kind == "mov":
        entries = video.index_entries
        ends_badly |= (
            bool(len(entries)) and entries[len(entries) - 1].pos + entries[len(entries) - 1].size > path.stat().st_size
        )
    elif kind in ("matroska", "flv", "avi") and spans:  # Other formats only estimate their duration.
        promised = (
            float(video.frames * (video.time_base or 0)) if kind == "avi" else (container.duration or 0) / av.time_base
        )
        ends_badly |= promised - max(end for _, end in spans.values()) > max(0.25, 3 * (end - start) / max(count, 1))
    elif kind == "gif":
        with path.open("rb") as file:
            file.seek(-min(path.stat().st_size, 64), 2)
            ends_badly |= b"\0;" not in file.read()
    if ends_badly:
        raise InputError(f"{path} is truncated: it ends after {count} frames, before its header says it should")
    return count, Fraction(end - start).limit_denominator(10**6)


def _video_frames(path: Path, rate: Fraction, tick: Fraction, origin: Fraction, alpha: bool) -> Iterator[Timed[Native]]:
    def snapped(length: Fraction) -> Fraction:
        """Matroska rounds times to milliseconds. This undoes that, and leaves truly uneven times alone."""
        on_grid = round(length * rate) / rate
        return on_grid if abs(on_grid - length) <= min(tick, 1 / rate / 4) else length

    first_time = size = previous = None
    shift = Fraction(0)
    for index, frame in enumerate(decode_frames(path)):
        size = size or (frame.width, frame.height)
        check_same_size(size, (frame.width, frame.height), f"frame 1 of {path}", f"frame {index + 1}")
        expected = previous.time + previous.duration if previous else Fraction(0)
        time = expected if frame.pts is None else frame.pts * tick - origin + shift
        if previous and time <= previous.time:  # Joined recordings start their clocks again.
            shift += expected - time if previous.time - time > 1 else 0
            time = expected if previous.time - time > 1 else previous.time + 1 / rate / 2
        first_time = time if first_time is None else first_time
        duration = snapped(frame.duration * tick) if frame.duration else 1 / rate
        previous = Timed(colour.to_native(frame, alpha), first_time + snapped(time - first_time), duration or 1 / rate)
        yield previous
