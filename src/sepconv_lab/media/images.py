"""Still images, as a viewer shows them."""

import contextlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from sepconv_lab import storage
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.limits import MAX_FRAME_PIXELS, check_frame_size

IMAGE_FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".ppm": "PPM",
}
_EXIF_ORIENTATION, _TIFF_BITS = 0x0112, 258


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # [H, W, 3 or 4], uint8 or uint16: RGB, and straight alpha if there is any.
    icc_profile: bytes | None = None


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_FORMATS and not path.name.startswith(".")


def natural_key(path: Path) -> list[tuple[int, str]]:
    """Sorts `2.png` before `10.png`."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)] + [(-1, path.name)]


def list_frames(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if is_image(path) and path.is_file()), key=natural_key)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    with path.open("rb") as file:
        try:
            image = Image.open(file, formats=[*dict.fromkeys(IMAGE_FORMATS.values()), "GIF"])
            check_frame_size(image.width, image.height, path)
            yield image
        except InputError:
            raise
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is past the limit of {MAX_FRAME_PIXELS:,} pixels") from error
        except Image.UnidentifiedImageError as error:
            raise InputError(f"{path} is not an image") from error
        except (OSError, ValueError, SyntaxError) as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from error


def read_picture(path: Path) -> Picture:
    with _opened(path) as image:
        return _decode(image, path)


def picture_size(path: Path) -> tuple[int, int]:
    """Width and height as shown, from the header alone."""
    with _opened(path) as image:
        # Pillow has already turned a TIFF's size, and would decode a whole PNG in search of late EXIF data.
        known = image.format != "TIFF" and (image.format != "PNG" or "exif" in image.info)
        return image.size[::-1] if known and image.getexif().get(_EXIF_ORIENTATION, 1) in (5, 6, 7, 8) else image.size


def read_rgb(path: Path) -> np.ndarray:
    """[H, W, 3] uint8."""
    pixels = read_picture(path).pixels[..., :3]
    return pixels if pixels.dtype == np.uint8 else np.rint(pixels / 257).astype(np.uint8)


def _decode(image: Image.Image, path: Path) -> Picture:
    profile = image.info.get("icc_profile") or None
    kept_profile = profile if profile and profile[16:20] == b"RGB " else None
    if _is_16_bit(image):
        pixels = _decode_16_bit(path, image.has_transparency_data)
        return Picture(_upright(pixels, image.getexif().get(_EXIF_ORIENTATION, 1)), kept_profile)
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode == "CMYK" and profile:
        from PIL import ImageCms

        image = (
            ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
            or image
        )
    return Picture(np.array(image.convert("RGBA" if image.has_transparency_data else "RGB")), kept_profile)


def _is_16_bit(image: Image.Image) -> bool:
    tiles = getattr(image, "tile", [])
    deep_tiff = max(getattr(image, "tag_v2", {}).get(_TIFF_BITS, (8,))) == 16
    return (
        image.mode.startswith("I")
        or deep_tiff
        or any(";16" in str(tile[3]) and image.format == "PNG" for tile in tiles)
    )


def _decode_16_bit(path: Path, alpha: bool) -> np.ndarray:
    """Through FFmpeg's decoders, since Pillow reads 16-bit colour as 8."""
    import av

    with path.open("rb") as file, av.open(file, "r") as container:
        return next(container.decode(video=0)).to_ndarray(format="rgba64le" if alpha else "rgb48le").copy()


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = -1 if orientation in (3, 4, 7, 8) else 1, -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def encode_picture(picture: Picture, suffix: str) -> bytes:
    """Lossless wherever the format allows, and 16-bit in PNG and TIFF."""
    kind, pixels = IMAGE_FORMATS[suffix.lower()], picture.pixels
    if pixels.dtype == np.uint16:
        if kind in ("PNG", "TIFF"):
            return _encode_16_bit(picture, kind)
        pixels = np.rint(pixels / 257).astype(np.uint8)
    options = {
        "PNG": {"compress_level": 2},
        "JPEG": {"quality": 97, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True},
    }.get(kind, {})
    if picture.icc_profile:
        options = {**options, "icc_profile": picture.icc_profile}  # type: ignore[dict-item]
    buffer = io.BytesIO()
    Image.fromarray(pixels[..., :3] if kind in ("JPEG", "PPM", "BMP") else pixels).save(buffer, kind, **options)  # type: ignore[arg-type]
    return buffer.getvalue()


def _encode_16_bit(picture: Picture, kind: str) -> bytes:
    import zlib

    import av
    from PIL import PngImagePlugin

    layout = "rgba64" if picture.pixels.shape[2] == 4 else "rgb48"
    encoder = av.VideoCodecContext.create(kind.lower(), "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = picture.pixels.shape[:2]
    encoder.pix_fmt = layout + ("be" if kind == "PNG" else "le")
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture.pixels), layout + "le")
    content = b"".join(bytes(packet) for packet in [*encoder.encode(frame), *encoder.encode(None)])
    if kind != "PNG" or not picture.icc_profile:
        return content
    chunk, header_end = io.BytesIO(), 33
    PngImagePlugin.putchunk(chunk, b"iCCP", b"ICC\0\0" + zlib.compress(picture.icc_profile))
    return content[:header_end] + chunk.getvalue() + content[header_end:]


def write_picture(path: Path, picture: Picture) -> None:
    storage.write_bytes(path, encode_picture(picture, path.suffix))
