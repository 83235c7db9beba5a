"""A conversion's settings, as people write them and as the stages take them."""

from dataclasses import dataclass, field
from fractions import Fraction

from sepconv_lab.convert.background import Colour
from sepconv_lab.convert.timeline import Excerpt, Retiming
from sepconv_lab.utils.errors import InputError

Number = int | float | str | Fraction

MAX_FACTOR, MAX_RATE = 1024, 1000
_LONGEST_SECONDS = 10**7


@dataclass(frozen=True)
class Options:
    """Everything but the model that decides what the output holds."""

    factor: int | None = None
    fps: Fraction | None = None
    slowmo: Fraction | None = None
    input_fps: Fraction | None = None  # None is the rate in an EXR's header, or else 25.
    excerpt: Excerpt = Excerpt()  # noqa: RUF009
    dedup: bool = False
    deinterlace: bool | None = None  # None follows the file.
    loop: bool = False
    fill_gaps: bool = False
    allow_truncated: bool = False
    background: Colour | None = None
    sound: bool = True
    codec: str | None = None
    quality: int | None = None
    encoder_options: dict[str, str] = field(default_factory=dict)
    pixel_format: str | None = None

    def retiming(self, source_rate: Fraction, most: Fraction | None = None) -> Retiming:
        stretch = self.slowmo or Fraction(1)
        count = self.factor * stretch if self.factor else self.slowmo or Fraction(2)  # For each source frame.
        rate = self.fps or source_rate * count / stretch
        # These move, add or drop source frames, so the output cannot hang on each of them.
        has_own_grid = self.fps or self.dedup or self.deinterlace or self.fill_gaps or count.denominator != 1
        if has_own_grid or (most and rate > most):
            return Retiming(stretch=stretch, rate=min(rate, most or rate))
        return Retiming(int(count), stretch)


def number(name: str, value: Number, lowest: float, highest: float) -> Fraction:
    try:
        text = str(value)
        # Through float where it has an exponent, so that 1e999999999 is refused rather than written out.
        found = Fraction(repr(float(text)) if "e" in text.lower() else text)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} must be a number or a fraction, not {value!r}") from None
    if not lowest <= found <= highest:
        raise InputError(f"{name} must be from {lowest:g} to {highest:g}, not {value}")
    return found


def parse_tolerance(value: Number) -> Fraction:
    return number("--tolerance", value, 1 / 2048, 0.25)


def parse_rate(name: str, value: Number) -> Fraction:
    """23.976, 29.97 and 59.94 are how people write 24000/1001, 30000/1001 and 60000/1001."""
    rate = number(name, value, 0.01, MAX_RATE)
    television = (Fraction(whole * 1000, 1001) for whole in (24, 30, 48, 60, 120, 240))
    return next((exact for exact in television if abs(exact - rate) < 0.005), rate.limit_denominator(10**4))


def parse_factor(value: Number) -> int:
    count = number("--factor", value, 1, MAX_FACTOR)
    if count.denominator != 1:
        raise InputError(f"--factor must be a whole number, not {value}: --fps takes any rate")
    return int(count)


def _seconds(name: str, value: Number) -> Fraction:
    parts = str(value).split(":")
    try:
        if len(parts) <= 3:
            return sum(
                (number(name, part, 0, _LONGEST_SECONDS) * 60**n for n, part in enumerate(reversed(parts))), Fraction(0)
            )
    except InputError:
        pass
    raise InputError(f"{name} must be seconds, MM:SS or HH:MM:SS, not {value!r}")


def parse_excerpt(start: Number | None, end: Number | None) -> Excerpt:
    excerpt = Excerpt(_seconds("--start", start or 0), None if end is None else _seconds("--end", end))
    if excerpt.end is not None and excerpt.end <= excerpt.start:
        raise InputError(f"--end must come after --start, and {end} does not")
    return excerpt
