"""Images of more than 8 bits, which Pillow would cut down or cannot read."""

import io
import zlib
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from PIL import PngImagePlugin

from sepconv_lab.media.picture import Picture, from_channels
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_FRAME_PIXELS, check_frame_size

_EXTRA = "sepconv-lab's `images` extra: pip install '.[images]'"
_PNG_HEADER_END = 33


def read_with_ffmpeg(path: Path) -> Picture:
    """PNG, PPM, DPX, AVIF and some TIFF."""
    options = {"max_pixels": str(2 * MAX_FRAME_PIXELS), "protocol_whitelist": "file"}
    try:
        with path.open("rb") as file, av.open(file, "r", options=options) as container:
            stream = container.streams.video[0]
            check_frame_size(stream.width, stream.height, path)
            frame = next(container.decode(stream))
    except (av.FFmpegError, IndexError, StopIteration) as error:
        raise InputError(f"{path} is not an image, or is damaged: {first_line(error)}") from error
    name, parts = frame.format.name, frame.format.components
    bits, has_alpha, is_grey = parts[0].bits, any(each.is_alpha for each in parts), len(parts) < 3
    if "f32" in name or "f16" in name:
        byte_order = ">" if name.endswith("be") else "<"
        return from_channels(_samples(frame, f"{byte_order}f{bits // 8}").astype(np.float32))
    if 8 < bits < 16 and name.startswith(("gbr", "gray")):  # Scaled here, so that writing gives back the same codes.
        codes = _samples(frame, ">u2" if name.endswith("be") else "<u2")
        return from_channels(np.rint(codes * (65535 / (2**bits - 1))).astype(np.uint16), bits=bits)
    layout = ("rgb24", "rgba", "rgb48le", "rgba64le")[has_alpha + 2 * (bits > 8)]
    return Picture(frame.to_ndarray(format=layout).copy(), is_grey=is_grey)


def _samples(frame: av.VideoFrame, dtype: str) -> np.ndarray:
    """[H, W, C] of a frame in planar RGB, or in grey."""
    each_has = len(frame.format.components) // len(frame.planes)
    planes = [
        np.frombuffer(cast(bytes, plane), dtype)
        .reshape(frame.height, -1)[:, : frame.width * each_has]
        .reshape(frame.height, -1, each_has)
        for plane in frame.planes
    ]
    return np.concatenate([planes[2], planes[0], planes[1], *planes[3:]] if len(planes) > 2 else planes, 2)


def read_tiff(path: Path) -> tuple[Picture, int] | None:
    """The picture and its orientation, or None if it is of 8 bits, which Pillow reads in all their forms."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            if np.max(page.bitspersample) <= 8:
                return None
            check_frame_size(page.imagewidth, page.imagelength, path)
            orientation = int(page.tags.valueof("Orientation", 1))
            if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.predictor not in tifffile.TIFF.UNPREDICTORS:
                # FFmpeg gives black for tiles, and wrong colours for inks.
                if page.is_tiled or page.photometric not in (1, 2) or page.dtype != np.uint16:
                    raise InputError(f"the compression of {path} needs {_EXTRA}")
                return read_with_ffmpeg(path), orientation
            return _from_tiff(page, path), orientation
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Arbitrary bytes fail in arbitrary ways.
        if "imagecodecs" in str(error):
            raise InputError(f"the compression of {path} needs {_EXTRA}") from error
        raise InputError(f"{path} is not an image, or is damaged: {first_line(error)}") from error


def _from_tiff(page: Any, path: Path) -> Picture:
    white_is_zero, grey, rgb, inks = 0, 1, 2, 5
    colours = {white_is_zero: 1, grey: 1, rgb: 3, inks: 4}.get(page.photometric)
    if not colours or page.dtype.kind not in "uf" or page.imagedepth > 1 or not colours <= page.samplesperpixel <= 16:
        raise InputError(f"{path} is a kind of TIFF that cannot be shown as grey or RGB: save it as one of those")
    stored = page.asarray(squeeze=False)[:, 0]  # [plane, H, W, sample]
    values = np.concatenate(list(stored), 2).astype(np.float32)
    values /= 1 if page.dtype.kind == "f" else 2**page.bitspersample - 1
    colour: np.ndarray
    colour, alpha = values[..., :colours], values[..., colours : colours + any(page.extrasamples[:1])]
    if page.photometric == inks:
        colour = (1 - colour[..., :3]) * (1 - colour[..., 3:])
    colour = 1 - colour if page.photometric == white_is_zero else colour
    if page.extrasamples[:1] == (1,):  # Multiplied by alpha.
        colour = colour / np.maximum(alpha, 1e-6)
    channels = np.concatenate([colour, alpha], 2)
    if page.dtype.kind == "u":
        channels = np.rint(channels.clip(0, 1) * 65535).astype(np.uint16)
    return from_channels(channels, icc_profile=page.tags.valueof("InterColorProfile"))


def read_heif(path: Path) -> Picture:
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"{path} needs {_EXTRA}") from None
    try:
        image = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
        check_frame_size(image.size[0], image.size[1], path)
        return from_channels(np.atleast_3d(np.array(image)), icc_profile=image.info.get("icc_profile"))
    except InputError:
        raise
    except (ValueError, EOFError, RuntimeError, SyntaxError) as error:
        raise InputError(f"{path} is not an image, or is damaged: {first_line(error)}") from error


def encode_tiff(picture: Picture) -> bytes:
    import tifffile

    buffer, channels = io.BytesIO(), picture.stored_channels
    tifffile.imwrite(
        buffer,
        channels[..., 0] if channels.shape[2] == 1 else channels,
        photometric="minisblack" if picture.is_grey else "rgb",
        extrasamples=[] if channels.shape[2] % 2 else ["assocalpha" if picture.is_linear else "unassalpha"],
        compression="zlib",
        iccprofile=picture.icc_profile,
        metadata=None,
    )
    return buffer.getvalue()


def encode_png(picture: Picture) -> bytes:
    channels = picture.stored_channels
    content = _encode(
        "png", ("gray16be", "ya16be", "rgb48be", "rgba64be")[channels.shape[2] - 1], [channels.astype(">u2")]
    )
    if not picture.icc_profile:
        return content
    chunk = io.BytesIO()
    PngImagePlugin.putchunk(chunk, b"iCCP", b"ICC\0\0" + zlib.compress(picture.icc_profile))
    return content[:_PNG_HEADER_END] + chunk.getvalue() + content[_PNG_HEADER_END:]


def encode_dpx(picture: Picture) -> bytes:
    pixels, is_deep = picture.pixels, picture.pixels.dtype == np.uint16
    if pixels.shape[2] == 4:
        return _encode("dpx", "rgba64le" if is_deep else "rgba", [pixels])
    if picture.is_grey:
        return _encode("dpx", "gray16le" if is_deep else "gray", [pixels[..., 1]])
    if picture.bits in (10, 12):
        codes = np.rint(pixels * ((2**picture.bits - 1) / 65535)).astype("<u2")
        return _encode("dpx", f"gbrp{picture.bits}le", [codes[..., n] for n in (1, 2, 0)])
    return _encode("dpx", "rgb48le" if is_deep else "rgb24", [pixels])


def _encode(codec: str, layout: str, planes: list[np.ndarray], **options: str) -> bytes:
    height, width = planes[0].shape[:2]
    frame, encoder = av.VideoFrame(width, height, layout), av.VideoCodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    for target, plane in zip(frame.planes, planes, strict=True):
        rows = np.ascontiguousarray(plane).reshape(height, -1).view(np.uint8)
        np.frombuffer(cast(bytes, target), np.uint8).reshape(height, -1)[:, : rows.shape[1]] = rows
    encoder.height, encoder.width, encoder.pix_fmt, encoder.options = height, width, layout, options
    return b"".join(bytes(packet) for packet in [*encoder.encode(frame), *encoder.encode(None)])
