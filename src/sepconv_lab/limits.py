"""Sizes past which input is refused, before anything is allocated for it."""

from sepconv_lab.errors import InputError

MAX_FRAME_PIXELS = 8192 * 8192
MAX_FRAME_SIDE = 16384
MAX_CHECKPOINT_BYTES = 8 << 30  # Unpacked. The paper's larger network takes 0.26 GB with its optimiser.
MAX_ARCHIVE_BYTES = 100 << 30  # Unpacked. Vimeo-90k takes 33 GB.
MAX_RECORDS_BYTES = 512 << 20  # An archive of run records, unpacked. Sixty runs take 20 MB.
MAX_ARCHIVE_FILES = 1_000_000


def check_frame_size(width: int, height: int, source: object) -> None:
    if width * height > MAX_FRAME_PIXELS or max(width, height) > MAX_FRAME_SIDE:
        raise InputError(
            f"{source} is {width}x{height}, past the limit of {MAX_FRAME_PIXELS:,} pixels or {MAX_FRAME_SIDE} a side"
        )
