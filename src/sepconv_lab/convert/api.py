"""`interpolate_file` and `interpolate_frames`."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from sepconv_lab.convert.encoding import CONTAINERS, choose_encoding
from sepconv_lab.convert.engine import Engine, Made, ModelSource, Pair, Source, Summary
from sepconv_lab.convert.folder_writer import check_replaceable, write_folder
from sepconv_lab.convert.halving import DEFAULT_TOLERANCE
from sepconv_lab.convert.sources import Footage, check_same_size, open_footage
from sepconv_lab.convert.threads import read_ahead, side_by_side, write_behind
from sepconv_lab.convert.timeline import Retiming, Timed
from sepconv_lab.convert.video_writer import write_video
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.media import colour
from sepconv_lab.media.images import IMAGE_FORMATS, Picture, write_picture
from sepconv_lab.models.checkpoint import DEFAULT_MODEL
from sepconv_lab.progress import progress

Location = str | os.PathLike[str]
Number = int | float | str | Fraction

MAX_FACTOR, MAX_RATE = 1024, 1000


def interpolate_file(
    source: Location | Sequence[Location],
    output: Location,
    *,
    model: ModelSource = DEFAULT_MODEL,
    factor: int | None = None,
    fps: Number | None = None,
    slowmo: int | None = None,
    time: Number | None = None,
    input_fps: Number = 25,
    ensemble: int = 1,
    device: str = "auto",
    precision: str = "auto",
    backend: str = "auto",
    codec: str | None = None,
    quality: int | None = None,
    tolerance: Number = DEFAULT_TOLERANCE,
    detect_cuts: bool = True,
    overwrite: bool = False,
    show_progress: bool = False,
) -> Summary:
    """What `sepconv-lab interpolate` does, with its flags as arguments; docs/interpolate.md describes them.

    `source` is a video, a GIF, a folder of frames, or a pair of images. `model` may also be a loaded model.
    """
    paths = [Path(each).expanduser() for each in ([source] if isinstance(source, str | os.PathLike) else source)]
    if not 1 <= len(paths) <= 2:
        raise InputError(f"give one video or folder, or two images, not {len(paths)} inputs")
    target, retiming = Path(output).expanduser(), _retiming(factor, fps, slowmo)
    kind = _output_kind(output)
    if kind == "image" and (len(paths) != 2 or any(each is not None for each in (factor, fps, slowmo))):
        raise InputError(f"{target} is one image, which needs two input images and takes --time")
    if kind != "image" and time is not None:
        raise InputError("--time is for making one image from two")
    if kind != "video" and (codec or quality is not None):
        raise InputError("--codec and --quality are for video output")
    position = _number("--time", 0.5 if time is None else time, 0, 1)
    _check_output(target, kind, paths, overwrite)
    footage = open_footage(paths, _rate("--input-fps", input_fps))
    encoding = choose_encoding(footage, CONTAINERS[target.suffix.lower()], codec, quality) if kind == "video" else None
    # Whoever asks for the frame between two images wants it made, however different they are.
    engine = Engine(model, ensemble, device, precision, _tolerance(tolerance), detect_cuts and len(paths) == 1, backend)
    if kind == "image":
        _write_image(engine, footage, position, target)
        return engine.summary
    with write_video(target, footage, encoding, retiming) if encoding else write_folder(target, footage) as writer:

        def write_one(made: Timed[Made]) -> None:
            writer.write(Timed(made.frame.native(), made.time, made.duration))

        sources = (Timed(Source(each.frame), each.time, each.duration) for each in footage.frames())
        workers = engine.workers(*colour.size_of(footage.first))
        with (
            read_ahead(sources) as frames,
            write_behind(write_one) as write,
            side_by_side(engine.retime(frames, retiming), workers) as results,
        ):
            total = retiming.output_count(footage.count, footage.duration)
            for made in progress(results, total=total, unit="frame", smoothing=0.02, disable=not show_progress):
                write(made)
        _check_output(target, kind, paths, overwrite)  # Something may have appeared there in the meantime.
    return engine.summary


def interpolate_frames(
    frames: Iterable[np.ndarray],
    *,
    model: ModelSource = DEFAULT_MODEL,
    factor: int = 2,
    ensemble: int = 1,
    device: str = "auto",
    precision: str = "auto",
    backend: str = "auto",
    tolerance: Number = DEFAULT_TOLERANCE,
    detect_cuts: bool = True,
) -> Iterator[np.ndarray]:
    """Lazily yield `factor` frames for each of `frames`, which are [H, W, 3 or 4] arrays of uint8 or uint16.

    Source frame i comes out unchanged at i * factor, and the last is held.
    """
    retiming = _retiming(factor, None, None)
    engine = Engine(model, ensemble, device, precision, _tolerance(tolerance), detect_cuts, backend)

    def timed() -> Iterator[Timed[Source]]:
        size = None
        for index, frame in enumerate(frames):
            pixels = np.array(frame)  # A copy, since cameras and decoders reuse their buffers.
            if (
                pixels.ndim != 3
                or pixels.shape[2] not in (3, 4)
                or pixels.dtype not in (np.uint8, np.uint16)
                or not pixels.size
            ):
                raise InputError(
                    f"frames must be [H, W, 3 or 4] of uint8 or uint16, not {pixels.shape} of {pixels.dtype}"
                )
            size = size or colour.size_of(Picture(pixels))
            check_same_size(size, colour.size_of(Picture(pixels)), "frame 0", f"frame {index}")
            yield Timed(Source(Picture(pixels)), Fraction(index), Fraction(1))

    return (_picture(job().frame).pixels.copy() for job in engine.retime(timed(), retiming))


def _picture(made: Made) -> Picture:
    picture = made.native()
    assert isinstance(picture, Picture)
    return picture


def _write_image(engine: Engine, footage: Footage, position: Fraction, target: Path) -> None:
    first, last = (Source(each.frame) for each in footage.frames())
    write_picture(target, _picture(Pair(engine, first, last).job(position, engine.tolerance)()))
    engine.summary.source_frames, engine.summary.output_frames = 2, 1


def _number(name: str, value: Number, lowest: float, highest: float) -> Fraction:
    try:
        text = str(value)
        # Through float where it has an exponent, so that 1e999999999 is refused rather than written out.
        number = Fraction(repr(float(text)) if "e" in text.lower() else text)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} must be a number or a fraction, not {value!r}") from None
    if not lowest <= number <= highest:
        raise InputError(f"{name} must be from {lowest:g} to {highest:g}, not {value}")
    return number


def _tolerance(value: Number) -> Fraction:
    return _number("--tolerance", value, 1 / 2048, 0.25)


def _rate(name: str, value: Number) -> Fraction:
    """23.976, 29.97 and 59.94 are how people write 24000/1001, 30000/1001 and 60000/1001."""
    rate = _number(name, value, 0.01, MAX_RATE)
    television = (Fraction(whole * 1000, 1001) for whole in (24, 30, 48, 60, 120, 240))
    return next((exact for exact in television if abs(exact - rate) < 0.005), rate.limit_denominator(10**4))


def _retiming(factor: int | None, fps: Number | None, slowmo: int | None) -> Retiming:
    if sum(each is not None for each in (factor, fps, slowmo)) > 1:
        raise InputError("give only one of --factor, --fps and --slowmo")
    if fps is not None:
        return Retiming(rate=_rate("--fps", fps))
    name, value = ("--slowmo", slowmo) if slowmo is not None else ("--factor", 2 if factor is None else factor)
    count = _number(name, value, 1, MAX_FACTOR)
    if count.denominator != 1:
        raise InputError(f"{name} must be a whole number, not {value}: --fps takes any rate")
    return Retiming(int(count), int(count) if slowmo else 1)


def _output_kind(output: Location) -> str:
    path = Path(output).expanduser()
    suffix = path.suffix.lower()
    if (
        str(output).endswith(("/", os.sep))
        or not suffix
        or (path.is_dir() and suffix not in CONTAINERS | IMAGE_FORMATS)
    ):
        return "folder"
    if suffix not in CONTAINERS | IMAGE_FORMATS:
        raise InputError(
            f"cannot write {suffix} files: use {', '.join(CONTAINERS)}, an image, or a folder name ending in /"
        )
    return "video" if suffix in CONTAINERS else "image"


def _check_output(target: Path, kind: str, sources: Sequence[Path], overwrite: bool) -> None:
    if target.exists():
        if any(
            source.exists() and (target.samefile(source) or target.resolve() in source.resolve().parents)
            for source in sources
        ):
            raise InputError(f"{target} is, or holds, the input: choose another output")
        if kind == "folder":
            check_replaceable(target)
        elif not target.is_file():
            raise InputError(f"{target} is not a file: choose another output")
        if not overwrite and (target.is_file() or any(target.iterdir())):
            raise InputError(f"{target} exists: add --overwrite to replace it")
    try:
        tempfile.TemporaryFile(dir=next(parent for parent in target.resolve().parents if parent.exists())).close()
    except OSError as error:
        raise InputError(f"cannot write {target}: {first_line(error)}") from error
