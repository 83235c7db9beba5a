"""Chooses a codec, a pixel format and their options: by default, ones that look lossless and play everywhere."""

import logging
import struct
from dataclasses import dataclass
from fractions import Fraction

import av

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.media import colour
from sepconv_lab.utils.errors import InputError

CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".gif": "gif",
    ".apng": "apng",
    ".nut": "nut",
    ".y4m": "yuv4mpegpipe",
}
_ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "h265": "libx265",
    "vp9": "libvpx-vp9",
    "vp8": "libvpx",
    "av1": "libsvtav1",
    "prores": "prores_ks",
}
# Each encoder's default and worst constant rate factor.
_QUALITY = {
    "libx264": (16, 51),
    "libx264rgb": (16, 51),
    "libx265": (17, 51),
    "libvpx-vp9": (18, 63),
    "libvpx": (10, 63),
    "libsvtav1": (20, 63),
}
_QUANTISED = ("mjpeg", "mpeg1video", "mpeg2video", "mpeg4", "msmpeg4", "wmv2", "flv")  # By a scale of 1 to 31.
# The options by which each family of hardware encoders takes a constant quality.
_HARDWARE_QUALITY = {
    "nvenc": {"rc": "vbr", "cq": "{}", "b": "0"},
    "qsv": {"global_quality": "{}"},
    "amf": {"rc": "cqp", "qp_i": "{}", "qp_p": "{}"},
}
_DEFAULT_HARDWARE_QUALITY = 19
_DEFAULTS = {"webm": "vp9", "gif": "gif", "apng": "apng", "nut": "rawvideo", "yuv4mpegpipe": "rawvideo"}
_DEFAULTS_WITH_ALPHA = {"mov": "prores", "matroska": "vp9", "avi": "ffv1"}
_ALWAYS_LOSSLESS = ("ffv1", "png", "utvideo", "huffyuv", "ffvhuff", "rawvideo", "qtrle", "apng")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Encoding:
    encoder: str
    pixel_format: str
    options: dict[str, str]
    users_options: tuple[str, ...] = ()  # Their names. The encoder must know each.

    @property
    def codec(self) -> str:
        return av.Codec(self.encoder, "w").canonical_name

    @property
    def has_alpha(self) -> bool:
        return self.pixel_format == "pal8" or colour.has_alpha(av.VideoFormat(self.pixel_format))


def choose_encoding(
    footage: Footage,
    source: av.VideoFrame,
    container: str,
    codec: str | None,
    quality: int | None,
    options: dict[str, str],
    chosen_format: str | None = None,
) -> Encoding:
    """`source` is a frame as it will come to the encoder."""
    try:
        wanted = av.VideoFormat(chosen_format) if chosen_format else source.format
    except ValueError:
        raise InputError(f"unknown --pixel-format {chosen_format!r}: try yuv420p, yuv420p10le or yuv422p") from None
    deep = colour.bit_depth(wanted) > 8
    default = "hevc" if deep and min(source.width, source.height) >= 64 and container != "avi" else "h264"
    if footage.has_transparency and colour.has_alpha(wanted):
        default = "ffv1" if deep and container == "matroska" else _DEFAULTS_WITH_ALPHA.get(container, default)
    default = _DEFAULTS.get(container, default)
    encoder = _ENCODERS.get(codec or default, codec or default)
    lossless = quality == 0 or encoder in _ALWAYS_LOSSLESS
    if encoder == "libx264" and (lossless or chosen_format) and wanted.is_rgb and not deep:
        encoder = "libx264rgb"
    try:
        described = av.Codec(encoder, "w")
    except ValueError:
        described = None
    if described is None or described.type != "video":
        raise InputError(f"unknown codec {codec!r}: try h264, hevc, vp9, av1, prores or ffv1")
    supported = [each.name for each in described.video_formats or [source.format]]
    if container == "yuv4mpegpipe":
        supported = [f"yuv{chroma}p{depth}" for chroma in (420, 422, 444) for depth in ("", "10le", "12le", "16le")]
    if encoder == "mjpeg":  # Always of the full range.
        supported = ["yuvj420p", "yuvj422p", "yuvj444p"]
    if chosen_format:
        pixel_format = _checked_format(wanted, source, encoder, supported if described.video_formats else None)
    else:
        pixel_format = "pal8" if encoder == "gif" else _pixel_format(source, encoder, supported, lossless)
    if encoder != "gif":
        _warn_of_losses(footage, source.format, av.VideoFormat(pixel_format), encoder)
    ours = _options(footage, encoder, quality, source.width * source.height)
    if container == "avi":  # It has no way to say that they delay the picture, which then lags the sound.
        ours["bf"] = "0"
    if encoder == "libvpx" and pixel_format == "yuva420p":
        ours["auto-alt-ref"] = "0"
    for key in {"x264-params", "x265-params", "svtav1-params"} & set(ours) & set(options):
        options = options | {key: f"{ours[key]}:{options[key]}"}
    if "b" in options and quality is None:  # Whoever names a bit rate does not want our constant quality.
        ours = {
            key: value
            for key, value in ours.items()
            if key not in ("crf", "cq", "qmin", "qmax", "global_quality", "rc")
        }
    return Encoding(encoder, pixel_format, ours | options, tuple(options))


def _checked_format(wanted: av.VideoFormat, source: av.VideoFrame, encoder: str, supported: list[str] | None) -> str:
    if supported and wanted.name not in supported:
        raise InputError(f"{encoder} cannot hold --pixel-format {wanted.name}: it takes {', '.join(supported[:12])}")
    is_whole = source.width * wanted.chroma_width(4) % 4 == 0 and source.height * wanted.chroma_height(4) % 4 == 0
    if encoder in ("libx264", "libx265") and not is_whole:
        raise InputError(f"{wanted.name} in {encoder} cannot have the odd size {source.width}x{source.height}")
    return wanted.name


def playback_hint(encoding: Encoding, container: str) -> str | None:
    """If browsers and phones do not play it."""
    codec, form = encoding.codec, av.VideoFormat(encoding.pixel_format)
    most_bits = {"h264": 8, "hevc": 10, "vp8": 8, "vp9": 10, "av1": 10}.get(codec)
    if most_bits is None or container not in ("mp4", "mov", "matroska", "webm"):
        what, remedy = f"{codec} in {container}", "use .mp4 with --codec h264 --pixel-format yuv420p"
    elif (form.chroma_width(4), form.chroma_height(4)) != (2, 2) or colour.bit_depth(form) > most_bits:
        what, remedy = f"{codec} as {form.name}", "add --pixel-format yuv420p"
    else:
        return None
    return f"most browsers and phones do not play {what}: for them, {remedy}"


def _pixel_format(source: av.VideoFrame, encoder: str, supported: list[str], lossless: bool) -> str:
    """The source's own where possible, and otherwise the smallest that loses least."""
    own = source.format
    needs_even_size = encoder in ("libx264", "libx265")
    odd = needs_even_size and bool(source.width % 2 or source.height % 2)
    wants_rgb = own.is_rgb and lossless
    # RGB that need not be exact goes to 4:2:0, which is what plays everywhere.
    chroma = (2, 2) if own.is_rgb and not lossless else (own.chroma_width(4), own.chroma_height(4))

    def fits(candidate: av.VideoFormat) -> bool:
        whole = (
            source.width * candidate.chroma_width(4) % 4 == 0 and source.height * candidate.chroma_height(4) % 4 == 0
        )
        plain = len(candidate.components) >= 3 and not (
            candidate.is_bayer or "f16" in candidate.name or "f32" in candidate.name
        )
        # Some list formats with alpha that they ignore, or take only as an experiment.
        only_with = (
            "yuva420p"
            if encoder.startswith("libvpx")
            else ""
            if encoder == "libx265" or hardware_family(encoder)
            else None
        )
        alpha_works = not colour.has_alpha(candidate) or only_with in (None, candidate.name)
        return plain and alpha_works and (whole or not needs_even_size)

    def cost(candidate: av.VideoFormat) -> tuple[object, ...]:
        wanted_bits = colour.bit_depth(own) if lossless or not own.is_rgb else min(colour.bit_depth(own), 10)
        return (
            colour.has_alpha(own) and not colour.has_alpha(candidate),
            max(wanted_bits - colour.bit_depth(candidate), 0),
            candidate.is_rgb != wants_rgb,
            candidate.chroma_width(4) < chroma[0] or candidate.chroma_height(4) < chroma[1],
            candidate.bits_per_pixel,
            candidate.name != own.name.replace("yuvj", "yuv"),
            not candidate.name.startswith("yuv") or candidate.name.startswith("yuvj"),
        )

    chosen = min(filter(fits, map(av.VideoFormat, supported)), key=cost, default=None)
    if chosen is None:
        raise InputError(f"codec {encoder} cannot hold colour frames of {source.width}x{source.height}")
    if odd and chroma == (2, 2):
        logger.warning(
            "4:2:0 cannot have the odd size %dx%d, so the output is %s, which fewer players open",
            source.width,
            source.height,
            chosen.name,
        )
    return chosen.name


def hardware_family(encoder: str) -> str | None:
    """Of a hardware encoder."""
    return next(
        (name for name in (*_HARDWARE_QUALITY, "videotoolbox", "mf", "vaapi") if encoder.endswith(f"_{name}")), None
    )


def _warn_of_losses(footage: Footage, source: av.VideoFormat, output: av.VideoFormat, encoder: str) -> None:
    if footage.has_transparency and colour.has_alpha(source) and not colour.has_alpha(output):
        logger.warning(
            "%s has no transparency, so alpha is dropped and frames are laid on black: choose a --background, "
            "or keep it with .webm, .mov, .mkv or a folder",
            encoder,
        )
    if colour.bit_depth(output) < colour.bit_depth(source):
        logger.warning(
            "%s keeps %d of the %d bits: --codec ffv1 in .mkv keeps all",
            encoder,
            colour.bit_depth(output),
            colour.bit_depth(source),
        )


def _options(footage: Footage, encoder: str, quality: int | None, pixels: int) -> dict[str, str]:
    if encoder in _QUANTISED:
        if not 1 <= (scale := 2 if quality is None else quality) <= 31:
            raise InputError(f"--quality for {encoder} must be from 1 to 31, not {quality}")
        return {"qmin": str(scale), "qmax": str(scale)}
    if (family := hardware_family(encoder)) in _HARDWARE_QUALITY:
        if not 1 <= (level := _DEFAULT_HARDWARE_QUALITY if quality is None else quality) <= 51:
            raise InputError(f"--quality for {encoder} must be from 1 to 51, not {quality}")
        return {key: value.format(level) for key, value in _HARDWARE_QUALITY[family].items()}
    if encoder not in _QUALITY:
        if quality is not None and not (quality == 0 and encoder in _ALWAYS_LOSSLESS):
            raise InputError(f"{encoder} takes no --quality: give its own settings with --encoder-option KEY=VALUE")
        return {"ffv1": {"level": "3"} if pixels >= 64 * 64 else {}, "prores_ks": {"qscale": "4"}}.get(encoder, {})
    default, worst = _QUALITY[encoder]
    if quality is not None and not (encoder == "libsvtav1") <= quality <= worst:
        raise InputError(
            f"--quality for {encoder} must be from {int(encoder == 'libsvtav1')} to {worst}, not {quality}"
        )
    crf = str(default if quality is None else quality)
    if encoder == "libvpx-vp9":
        return {"crf": crf, "b": "0", "cpu-used": "4", "row-mt": "1", "lossless": str(int(quality == 0))}
    if encoder == "libvpx":
        return {"crf": crf, "b": str(pixels * 50), "cpu-used": "4"}  # It takes the bit rate for a limit.
    if encoder == "libsvtav1":
        hdr = _hdr_parameters(footage, encoder)
        return {"crf": crf, "preset": "8"} | ({"svtav1-params": ":".join(hdr)} if hdr else {})
    # A short look-ahead, since each frame in it is held in memory.
    parameters = ["rc-lookahead=10", *_hdr_parameters(footage, encoder)]
    if encoder == "libx265":
        parameters += ["log-level=none", *["lossless=1"] * (quality == 0)]
        return {"crf": crf, "preset": "veryfast", "x265-params": ":".join(parameters)}
    parameters.append("cpu-independent=1")  # Its vector code for rate control rounds differently between processors.
    return {
        **({"qp": "0"} if quality == 0 else {"crf": crf}),
        "preset": "veryfast",
        "x264-params": ":".join(parameters),
    }


def _hdr_parameters(footage: Footage, encoder: str) -> list[str]:
    """HDR10's static metadata, from FFmpeg's structs to the encoders' notation."""
    by_encoder = {"libx265": ("master-display", "max-cll"), "libsvtav1": ("mastering-display", "content-light")}
    names = by_encoder.get(encoder, ("mastering-display", "cll"))
    parameters = []
    if display := footage.side_data.get("MASTERING_DISPLAY_METADATA"):
        numbers = struct.unpack_from("=20i", display)
        values = [Fraction(top, bottom or 1) for top, bottom in zip(numbers[::2], numbers[1::2], strict=True)]
        # AV1's encoder takes plain numbers, and the others whole ones in units of their own.
        units = [50000] * 8 + [10000] * 2
        numbers = tuple(
            f"{float(x):.5f}" if encoder == "libsvtav1" else round(x * unit)
            for x, unit in zip(values, units, strict=True)
        )
        rx, ry, gx, gy, bx, by, wx, wy, darkest, brightest = numbers
        parameters.append(f"{names[0]}=G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({brightest},{darkest})")
    if light_level := footage.side_data.get("CONTENT_LIGHT_LEVEL"):
        parameters.append("{}={},{}".format(names[1], *struct.unpack_from("=2I", light_level)))
    return parameters
