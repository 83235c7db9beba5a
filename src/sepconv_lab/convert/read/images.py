"""Reads a sequence of images, or an animated PNG, WebP or AVIF."""

import bisect
import contextlib
import logging
import re
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
from PIL import Image

from sepconv_lab.convert.options import MAX_RATE
from sepconv_lab.convert.read.clock import snapped
from sepconv_lab.convert.read.damage import Damage
from sepconv_lab.convert.read.footage import Footage, Frames, begin, check_same_size
from sepconv_lab.convert.timeline import Excerpt, Timed
from sepconv_lab.media import colour, images
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

ANIMATED_SUFFIXES = (".png", ".apng", ".webp", ".avif")
_MOST_GAPS_NAMED = 5
_LONGEST_FILLED_GAP = 1000  # In frames.
_MILLISECOND = Fraction(1, 1000)

logger = logging.getLogger(__name__)


def open_images(
    files: Sequence[Path], given_rate: Fraction | None, excerpt: Excerpt, fill_gaps: bool, are_named: bool
) -> Footage:
    rate = given_rate or _own_rate(files[0])
    places = _places(files, fill_gaps, quiet=are_named)
    first_index = bisect.bisect_left(places, excerpt.start * rate)
    stop = len(files) if excerpt.end is None else bisect.bisect_left(places, excerpt.end * rate)
    chosen = files[first_index:stop] or files[:1]
    size = colour.size_of(images.read_picture(chosen[0]))
    for path in progress(chosen[1:], desc="Checking frames", unit="frame"):
        check_same_size(size, images.picture_size(path) or size, chosen[0], path)

    def read(since: Fraction) -> Frames:
        for index in range(max(bisect.bisect_right(places, since * rate) - 1, first_index), stop):
            picture = images.read_picture(files[index])
            check_same_size(size, colour.size_of(picture), chosen[0], files[index])
            yield Timed(picture, places[index] / rate, 1 / rate)

    frames, first, zero = begin(read, excerpt, rate, files[0].parent)
    sampled = dict.fromkeys(chosen[index] for index in (0, len(chosen) // 2, -1))
    has_transparency = any(colour.has_transparency(images.read_picture(path)) for path in sampled)
    count = places[stop - 1] - places[first_index] + 1
    damage, suffix = Damage(str(files[0].parent)), files[0].suffix.lower()
    layers = colour.layers_of(first.frame)
    pixel_shape = layers.parts[0].header["pixelAspectRatio"] if layers else 1
    return Footage(
        frames,
        first.frame,
        first.time,
        zero,
        rate,
        count,
        count / rate,
        damage,
        has_transparency,
        suffix=suffix,
        sample_aspect=Fraction(pixel_shape).limit_denominator(1000),
    )


def _own_rate(path: Path) -> Fraction:
    rate = None
    if path.suffix.lower() == ".exr":
        from sepconv_lab.media import exr

        rate = exr.rate_of(path)
    return rate if rate and rate <= MAX_RATE else Fraction(25)


def _places(files: Sequence[Path], fill_gaps: bool, quiet: bool) -> Sequence[int]:
    """Each file's place in time, in frames."""
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", path.stem) for path in files]
    numbers = [int(each[2]) for each in parts if each]
    steps = [after - before for before, after in pairwise(numbers)]
    is_numbered = len(numbers) == len(files) and len({(each[1], each[3]) for each in parts if each}) == 1
    if not is_numbered or min(steps, default=1) <= 0:
        if fill_gaps:
            raise InputError(
                f"--fill-gaps needs names that differ only in a rising number, unlike those in {files[0].parent}"
            )
        return range(len(files))
    step = int(np.gcd.reduce(steps)) if steps else 1  # Every tenth frame of a render has no gaps.
    gaps = [(before + step, after - step) for before, after in pairwise(numbers) if after - before > step]
    if fill_gaps:
        if max(steps, default=0) > _LONGEST_FILLED_GAP * step:
            raise InputError(
                f"--fill-gaps fills up to {_LONGEST_FILLED_GAP:,} frames at a time, and a gap here is {max(steps):,}"
            )
        return [(number - numbers[0]) // step for number in numbers]
    if gaps and not quiet and 3 * Counter(steps)[step] >= len(steps):  # Otherwise the numbers may be dates.
        named = ", ".join(str(low) if low == high else f"{low} to {high}" for low, high in gaps[:_MOST_GAPS_NAMED])
        more = f" and {len(gaps) - _MOST_GAPS_NAMED} more" if len(gaps) > _MOST_GAPS_NAMED else ""
        logger.warning(
            "the numbering has gaps, at %s%s, where motion will lurch: --fill-gaps makes those frames", named, more
        )
    return range(len(files))


def is_animated(path: Path) -> bool:
    if path.suffix.lower() in ANIMATED_SUFFIXES:
        with contextlib.suppress(InputError), images.opened(path) as image:
            return getattr(image, "n_frames", 1) > 1
    return False


def _shown(image: Image.Image) -> Iterator[Fraction]:
    """Moves to each frame in turn, and gives its duration."""
    for index in range(bool(image.info.get("default_image")), getattr(image, "n_frames", 1)):
        image.seek(index)
        image.load()
        delay = Fraction(image.info.get("duration") or 0).limit_denominator(1001) * _MILLISECOND
        yield delay or Fraction(1, 10)  # As browsers show a delay of nothing.


def open_animation(path: Path, excerpt: Excerpt) -> Footage:
    """Through Pillow, since FFmpeg reads no animated WebP, and leaves out an AVIF's alpha."""
    with images.opened(path) as image:
        plays, delays, has_alpha = image.info.get("loop", 0), [], False
        metadata = {key: image.info[key] for key in ("exif", "xmp", "icc_profile") if image.info.get(key)}
        for delay in _shown(image):
            delays.append(delay)
            has_alpha |= image.has_transparency_data and image.convert("RGBA").getchannel("A").getextrema() != (
                255,
                255,
            )
    usual = statistics.median_low(delays)
    rate = (1 / statistics.mean(each for each in delays if abs(each - usual) <= _MILLISECOND)).limit_denominator(1001)
    rate = (
        Fraction(max(round(rate), 1))
        if abs(len(delays) / max(round(rate), 1) - len(delays) / rate) <= _MILLISECOND
        else rate
    )

    def read(_since: Fraction) -> Frames:
        with images.opened(path) as image:
            time = Fraction(0)
            for delay in _shown(image):
                start, end = (snapped(each, rate, _MILLISECOND) for each in (time, time + delay))
                time += delay
                pixels = np.array(image.convert("RGBA" if has_alpha else "RGB"))
                yield Timed(Picture(pixels, image.info.get("icc_profile") or None), start, end - start)

    frames, first, zero = begin(read, excerpt, rate, path)
    duration = min(sum(delays, Fraction(0)), excerpt.end or sum(delays, Fraction(0))) - zero
    count = len(delays) if excerpt == Excerpt() else round(duration * rate)
    return Footage(
        frames,
        first.frame,
        first.time,
        zero,
        rate,
        count,
        duration,
        Damage(str(path)),
        has_alpha,
        plays,
        image_metadata=metadata,
    )
