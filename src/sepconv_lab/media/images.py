"""Still images, as a viewer shows them."""

import contextlib
import dataclasses
import io
import os
import re
from collections.abc import Container, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from sepconv_lab.media.picture import Picture, from_channels
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_FRAME_PIXELS, check_frame_size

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
# Training data is never taken from these, since renderers keep depth and motion in them, beside the frames.
MORE_FORMATS = {
    ".exr": "EXR",
    ".dpx": "DPX",
    ".tga": "TGA",
    ".avif": "AVIF",
    ".heic": "HEIF",
    ".heif": "HEIF",
    ".pgm": "PPM",
}
ALL_FORMATS = IMAGE_FORMATS | MORE_FORMATS
_PILLOW_READS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "PPM", "GIF", "AVIF")
_EXIF_ORIENTATION = 0x0112


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_FORMATS and not path.name.startswith(".")


def numbered_stem(path: Path) -> str:
    """Returns `frame (0)` for a `frame.png` beside `frame (1).png` or `frame (2).png`, as desktops number copies."""
    if not path.stem.endswith(")"):
        for number in (1, 2):
            if os.path.exists(path.with_name(f"{path.stem} ({number}){path.suffix}")):  # noqa: PTH110  # Too long is no.
                return f"{path.stem} (0)"
    return path.stem


def natural_key(path: Path) -> list[tuple[int, str]]:
    """Sorts `2.png` before `10.png`."""
    parts = re.split(r"(\d+)", (numbered_stem(path) + path.suffix).casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)] + [(-1, path.name)]


def list_frames(folder: Path, suffixes: Container[str] = IMAGE_FORMATS) -> list[Path]:
    named = (path for path in folder.iterdir() if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return sorted(filter(Path.is_file, named), key=natural_key)


def one_of_each(frames: list[Path]) -> list[Path]:
    """A frame that is there in two formats would be taken for two frames."""
    first: dict[str, Path] = {}
    for path in frames:
        if first.setdefault(path.stem, path) != path:
            raise InputError(
                f"{path.parent} holds both {first[path.stem].name} and {path.name}, so it is ambiguous which is the "
                "frame: keep one format in a folder"
            )
    return frames


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    with path.open("rb") as file:
        try:
            # TGA has no mark, so nearly anything would pass for it.
            image = Image.open(file, formats=[*_PILLOW_READS, *["TGA"] * (path.suffix.lower() == ".tga")])
            check_frame_size(image.width, image.height, path)
            yield image
        except InputError:
            raise
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is past the limit of {MAX_FRAME_PIXELS:,} pixels") from error
        except Image.UnidentifiedImageError as error:
            raise InputError(f"{path} is not an image") from error
        except (OSError, ValueError, SyntaxError, EOFError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from error


def read_picture(path: Path) -> Picture:
    kind = ALL_FORMATS.get(path.suffix.lower())
    if kind == "EXR":
        from sepconv_lab.media.exr import read_exr

        return read_exr(path)
    if kind in ("DPX", "HEIF", "TIFF"):
        from sepconv_lab.media import deep_images

        if kind != "TIFF":
            return _with_fitting_profile(
                (deep_images.read_heif if kind == "HEIF" else deep_images.read_with_ffmpeg)(path)
            )
        if found := deep_images.read_tiff(path):
            return _with_fitting_profile(dataclasses.replace(found[0], pixels=_upright(found[0].pixels, found[1])))
    with opened(path) as image:
        return _with_fitting_profile(_decode(image, path))


def _with_fitting_profile(picture: Picture) -> Picture:
    fits = (picture.icc_profile or b"")[16:20] == (b"GRAY" if picture.is_grey else b"RGB ")
    return picture if fits else dataclasses.replace(picture, icc_profile=None)


def picture_size(path: Path) -> tuple[int, int] | None:
    """Width and height as shown, if the header alone gives them."""
    if ALL_FORMATS.get(path.suffix.lower()) in ("EXR", "DPX", "HEIF", "TIFF"):
        return None
    with opened(path) as image:
        # Pillow would decode a whole PNG in search of late EXIF data.
        known = image.format != "PNG" or "exif" in image.info
        return image.size[::-1] if known and image.getexif().get(_EXIF_ORIENTATION, 1) in (5, 6, 7, 8) else image.size


def read_rgb(path: Path) -> np.ndarray:
    """[H, W, 3] uint8, or uint16 if the file has more than 8 bits."""
    return read_picture(path).for_display().pixels[..., :3]


def stacked(frames: Sequence[np.ndarray]) -> np.ndarray:
    """At the depth of the deepest."""
    if all(frame.dtype == np.uint8 for frame in frames):
        return np.stack(frames)
    return np.stack([frame * np.uint16(257) if frame.dtype == np.uint8 else frame for frame in frames])


def _decode(image: Image.Image, path: Path) -> Picture:
    profile = image.info.get("icc_profile") or None
    if _is_deep(image, path):
        from sepconv_lab.media.deep_images import read_with_ffmpeg

        deep = read_with_ffmpeg(path)
        pixels = _upright(deep.pixels, image.getexif().get(_EXIF_ORIENTATION, 1))
        return dataclasses.replace(deep, pixels=pixels, icc_profile=profile)
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode == "CMYK" and profile:
        from PIL import ImageCms

        image = (
            ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
            or image
        )
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    return from_channels(np.atleast_3d(np.array(image.convert(mode))), icc_profile=profile)


def _is_deep(image: Image.Image, path: Path) -> bool:
    tiles = getattr(image, "tile", [])
    if image.format == "AVIF" and not image.has_transparency_data:  # FFmpeg would leave its alpha out.
        with path.open("rb") as file:
            depth = re.search(rb"pixi\0{4}.(.)", file.read(4096), re.DOTALL)
        return bool(depth and depth[1][0] > 8)
    if image.format == "PPM":
        return image.mode in ("I", "F") or any(isinstance(tile[3], tuple) and tile[3][-1] > 255 for tile in tiles)
    return image.mode.startswith("I") or any(";16" in str(tile[3]) and image.format == "PNG" for tile in tiles)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = -1 if orientation in (3, 4, 7, 8) else 1, -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def holds_alpha(suffix: str) -> bool:
    return ALL_FORMATS[suffix.lower()] not in ("JPEG", "PPM", "BMP")


def encode_picture(picture: Picture, suffix: str) -> bytes:
    """Lossless wherever the format allows: 16-bit in PNG, TIFF and DPX, and floats in EXR and TIFF."""
    kind = ALL_FORMATS[suffix.lower()]
    if kind == "HEIF":
        raise InputError(f"{suffix} files can be read but not written: use .png or .avif")
    if kind == "EXR":
        from sepconv_lab.media.exr import encode_exr

        return encode_exr(picture)
    if kind == "DPX" or (kind in ("PNG", "TIFF") and picture.pixels.dtype != np.uint8):
        from sepconv_lab.media import deep_images

        if kind in ("PNG", "DPX"):
            return (deep_images.encode_png if kind == "PNG" else deep_images.encode_dpx)(picture.for_display())
        return deep_images.encode_tiff(picture)
    options: dict[str, object] = {
        "PNG": {"compress_level": 2},
        "JPEG": {"quality": 97, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True},
        "AVIF": {"quality": 90, "subsampling": "4:4:4"},
    }.get(kind, {})  # type: ignore[assignment]
    if picture.icc_profile:
        options = {**options, "icc_profile": picture.icc_profile}
    channels = picture.in_8_bits().stored_channels
    channels = channels[..., :-1] if channels.shape[2] % 2 == 0 and not holds_alpha(suffix) else channels
    buffer = io.BytesIO()
    Image.fromarray(channels[..., 0] if channels.shape[2] == 1 else channels).save(buffer, kind, **options)
    return buffer.getvalue()


def write_picture(path: Path, picture: Picture) -> None:
    storage.write_bytes(path, encode_picture(picture, path.suffix))
