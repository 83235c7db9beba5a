"""Chooses a codec, a pixel format and their options: by default, ones that look lossless and play everywhere."""

import logging
import struct
from dataclasses import dataclass
from fractions import Fraction

import av

from sepconv_lab.convert.sources import Footage
from sepconv_lab.errors import InputError
from sepconv_lab.media import colour

CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".gif": "gif",
}
_ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "h265": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
}
# Each encoder's default and worst constant rate factor.
_QUALITY = {
    "libx264": (16, 51),
    "libx264rgb": (16, 51),
    "libx265": (17, 51),
    "libvpx-vp9": (18, 63),
    "libsvtav1": (20, 63),
}
_ALWAYS_LOSSLESS = ("ffv1", "png", "utvideo", "huffyuv", "ffvhuff", "rawvideo", "qtrle")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Encoding:
    encoder: str
    pixel_format: str
    options: dict[str, str]


def choose_encoding(footage: Footage, container: str, codec: str | None, quality: int | None) -> Encoding:
    source = colour.to_video_frame(footage.first)
    deep = colour.bit_depth(source.format) > 8
    default = {"webm": "vp9", "gif": "gif"}.get(
        container, "hevc" if deep and min(source.width, source.height) >= 64 and container != "avi" else "h264"
    )
    encoder = _ENCODERS.get(codec or default, codec or default)
    lossless = quality == 0 or encoder in _ALWAYS_LOSSLESS
    if encoder == "libx264" and lossless and source.format.is_rgb and not deep:
        encoder = "libx264rgb"
    try:
        described = av.Codec(encoder, "w")
    except ValueError:
        described = None
    if described is None or described.type != "video":
        raise InputError(f"unknown codec {codec!r}: try h264, hevc, vp9, av1, prores or ffv1")
    supported = [each.name for each in described.video_formats or [source.format]]
    pixel_format = "pal8" if encoder == "gif" else _pixel_format(source, encoder, supported, lossless)
    if encoder != "gif":
        _warn_of_losses(source.format, av.VideoFormat(pixel_format), encoder)
    return Encoding(encoder, pixel_format, _options(footage, encoder, quality, source.width * source.height))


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
        alpha_works = not colour.has_alpha(candidate) or encoder != "libx265"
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


def _warn_of_losses(source: av.VideoFormat, output: av.VideoFormat, encoder: str) -> None:
    if colour.has_alpha(source) and not colour.has_alpha(output):
        logger.warning(
            "%s has no transparency, so alpha is dropped: --codec ffv1 in .mkv, or a folder, keeps it", encoder
        )
    if colour.bit_depth(output) < colour.bit_depth(source):
        logger.warning(
            "%s keeps %d of the %d bits: --codec ffv1 in .mkv keeps all",
            encoder,
            colour.bit_depth(output),
            colour.bit_depth(source),
        )


def _options(footage: Footage, encoder: str, quality: int | None, pixels: int) -> dict[str, str]:
    if encoder not in _QUALITY:
        if quality is not None and not (quality == 0 and encoder in _ALWAYS_LOSSLESS):
            raise InputError(f"--quality is for h264, hevc, vp9 and av1, not {encoder}")
        return {"ffv1": {"level": "3"} if pixels >= 64 * 64 else {}, "prores_ks": {"qscale": "4"}}.get(encoder, {})
    default, worst = _QUALITY[encoder]
    if quality is not None and not (encoder == "libsvtav1") <= quality <= worst:
        raise InputError(
            f"--quality for {encoder} must be from {int(encoder == 'libsvtav1')} to {worst}, not {quality}"
        )
    crf = str(default if quality is None else quality)
    if encoder == "libvpx-vp9":
        return {"crf": crf, "b": "0", "cpu-used": "4", "row-mt": "1", "lossless": str(int(quality == 0))}
    if encoder == "libsvtav1":
        return {"crf": crf, "preset": "8"}
    # A short look-ahead, since each frame in it is held in memory.
    parameters = ["rc-lookahead=10", *_hdr_parameters(footage, encoder)]
    if encoder == "libx265":
        parameters += ["log-level=none", *["lossless=1"] * (quality == 0)]
        return {"crf": crf, "preset": "veryfast", "x265-params": ":".join(parameters)}
    return {
        **({"qp": "0"} if quality == 0 else {"crf": crf}),
        "preset": "veryfast",
        "x264-params": ":".join(parameters),
    }


def _hdr_parameters(footage: Footage, encoder: str) -> list[str]:
    """HDR10's static metadata, from FFmpeg's structs to the encoders' notation."""
    names = ("master-display", "max-cll") if encoder == "libx265" else ("mastering-display", "cll")
    parameters = []
    if footage.mastering_display:
        numbers = struct.unpack_from("=20i", footage.mastering_display)
        values = [Fraction(top, bottom or 1) for top, bottom in zip(numbers[::2], numbers[1::2], strict=True)]
        rx, ry, gx, gy, bx, by, wx, wy = (round(value * 50000) for value in values[:8])
        darkest, brightest = (round(value * 10000) for value in values[8:])
        parameters.append(f"{names[0]}=G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({brightest},{darkest})")
    if footage.light_level:
        parameters.append("{}={},{}".format(names[1], *struct.unpack_from("=2I", footage.light_level)))
    return parameters
