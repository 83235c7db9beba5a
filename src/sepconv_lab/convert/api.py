"""`interpolate_file` and `interpolate_frames`."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from sepconv_lab.checkpoints.model_files import DEFAULT_MODEL
from sepconv_lab.convert import options as parse
from sepconv_lab.convert.background import BLACK, composite, parse_colour
from sepconv_lab.convert.conversion import Conversion, open_footage
from sepconv_lab.convert.interpolate.ends import Source
from sepconv_lab.convert.interpolate.engine import Engine, ModelSource, Summary
from sepconv_lab.convert.interpolate.pairs import Made, Pair, retime, sources
from sepconv_lab.convert.options import MAX_FACTOR, Number, Options
from sepconv_lab.convert.paths import Location, Output, check_output, find_inputs, find_output
from sepconv_lab.convert.read.footage import check_same_size
from sepconv_lab.convert.read.inventory import of_image
from sepconv_lab.convert.timeline import Excerpt, Retiming, Timed, intervals
from sepconv_lab.convert.write.losses import warn_of_losses
from sepconv_lab.inference.recursion import DEFAULT_TOLERANCE
from sepconv_lab.media import colour, images
from sepconv_lab.media.colour import Native
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils.errors import InputError


def interpolate_file(
    source: Location | Sequence[Location],
    output: Location,
    *,
    model: ModelSource = DEFAULT_MODEL,
    factor: int | None = None,
    fps: Number | None = None,
    slowmo: Number | None = None,
    time: Number | None = None,
    input_fps: Number | None = None,
    start: Number | None = None,
    end: Number | None = None,
    dedup: bool = False,
    deinterlace: bool | None = None,
    loop: bool = False,
    fill_gaps: bool = False,
    allow_truncated: bool = False,
    background: str | None = None,
    sound: bool = True,
    ensemble: int = 1,
    device: str = "auto",
    precision: str = "auto",
    backend: str = "auto",
    format: str | None = None,
    codec: str | None = None,
    quality: int | None = None,
    encoder_options: Mapping[str, object] | None = None,
    pixel_format: str | None = None,
    tolerance: Number = DEFAULT_TOLERANCE,
    detect_cuts: bool = True,
    grain: str = "auto",
    overwrite: bool = False,
    show_progress: bool = False,
) -> Summary:
    """What `sepconv-lab interpolate` does to one input, with its flags as arguments; see docs/interpolate.md.

    `source` is a video, an animation, a folder of frames, a pattern, or images. `model` may also be a loaded model.
    """
    if factor is not None and fps is not None:
        raise InputError("give only one of --factor and --fps")
    for_encoder = {key: str(value) for key, value in (encoder_options or {}).items()}
    pixel_format = for_encoder.pop("pix_fmt", pixel_format)  # As FFmpeg's program calls it.
    options = Options(
        None if factor is None else parse.parse_factor(factor),
        None if fps is None else parse.parse_rate("--fps", fps),
        None if slowmo is None else parse.number("--slowmo", slowmo, 1, MAX_FACTOR),
        None if input_fps is None else parse.parse_rate("--input-fps", input_fps),
        parse.parse_excerpt(start, end),
        dedup,
        deinterlace,
        loop,
        fill_gaps,
        allow_truncated,
        None if background is None else parse_colour(background),
        sound,
        codec,
        quality,
        for_encoder,
        pixel_format,
    )
    position, tolerance = parse.number("--time", 0.5 if time is None else time, 0, 1), parse.parse_tolerance(tolerance)
    inputs = find_inputs(source)
    if inputs.kind == "many":
        raise InputError(f"these are {len(inputs.paths)} separate inputs: convert each with a call of its own")
    target = find_output(output, inputs, format, codec, any(each is not None for each in (factor, fps, slowmo)))
    if target.kind != "image" and time is not None:
        raise InputError("--time is for making one image from two")
    if target.kind in ("image", "folder", "pattern") and (
        codec or quality is not None or encoder_options or pixel_format
    ):
        raise InputError("--codec, --pixel-format and --quality are for video output")
    if target.kind == "image" and (options.excerpt != Excerpt() or dedup or deinterlace or loop or fill_gaps):
        raise InputError("one image from two takes --time, and none of the flags for footage")
    check_output(target, inputs.paths, overwrite)

    def make_engine() -> Engine:
        # Whoever asks for the frames between two images wants them made, however different those are.
        return Engine(model, ensemble, device, precision, tolerance, detect_cuts and not inputs.is_pair, backend, grain)

    with contextlib.ExitStack() as stack:
        if target.kind == "image":
            pair = [each.frame for each in open_footage(inputs, options, stack).frames(Fraction(0))]
            summary = _write_image(make_engine(), pair, position, target, options)
            warn_of_losses(of_image(inputs.paths[0]), of_image(target.path), target.path)
            return summary
        return Conversion(inputs, target, options, stack).run(make_engine(), overwrite, show_progress)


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
    grain: str = "auto",
) -> Iterator[np.ndarray]:
    """Lazily yield `factor` frames for each of `frames`, which are [H, W, 3 or 4] arrays of uint8 or uint16.

    Source frame i comes out unchanged at i * factor, and the last is held.
    """
    retiming = Retiming(parse.parse_factor(2 if factor is None else factor))
    engine = Engine(model, ensemble, device, precision, parse.parse_tolerance(tolerance), detect_cuts, backend, grain)

    def timed() -> Iterator[Timed[Native]]:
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
            yield Timed(Picture(pixels), Fraction(index), Fraction(1))

    jobs = retime(engine, sources(intervals(timed())), retiming, Fraction(0))
    return (_picture(job()).pixels.copy() for _, job in jobs)


def _picture(made: Made) -> Picture:
    picture = made.native()
    assert isinstance(picture, Picture)
    return picture


def _write_image(engine: Engine, pair: list[Native], position: Fraction, target: Output, options: Options) -> Summary:
    if background := options.background or (None if images.holds_alpha(target.suffix) else BLACK):
        pair = [composite(each, background) for each in pair]
    first, last = map(Source, pair)
    images.write_picture(target.path, _picture(Pair(engine, first, last).job(position, engine.tolerance)()))
    engine.summary.source_frames, engine.summary.output_frames = 2, 1
    return engine.summary
