"""Sizes past which input is refused, before anything is allocated for it."""

from sepconv_lab.utils.errors import InputError

MAX_FRAME_PIXELS = 8192 * 8192
MAX_FRAME_SIDE = 16384
MAX_CHECKPOINT_BYTES = 8 << 30  # Unpacked. The paper's larger network takes 0.26 GB with its optimiser.
MAX_ARCHIVE_BYTES = 100 << 30  # Unpacked. Vimeo-90k takes 33 GB.
MAX_RECORDS_BYTES = 512 << 20  # An archive of run records, unpacked. Sixty runs take 20 MB.
MAX_RECORD_DEPTH = 60  # Of JSON. A record holds a config.
MAX_ARCHIVE_FILES = 1_000_000
MAX_JOBS = 10_000  # In a sweep. The factorial with ten seeds is 640.
MAX_PASS_PIXELS = 1 << 25  # In the crops of one forward pass. The paper's batch has 1 << 18.
MAX_VALIDATION_PIXELS = 1 << 26  # In the validation crops, which are held in memory at 36 bytes a pixel.
MAX_CONFIG_VALUES = 100_000  # Once aliases are expanded. Our own config has about 200.
MAX_CONFIG_DEPTH = 40
MAX_INTERPOLATED_CHARACTERS = 1_000_000  # That a config's interpolations stand for, together.
MAX_INTERPOLATION_DEPTH = 20
MAX_DAMAGED_SHARE, DAMAGED_SAMPLES_ALWAYS_ALLOWED = 0.05, 3  # Of a training or a validation set.


def check_frame_size(width: int, height: int, source: object) -> None:
    if width * height > MAX_FRAME_PIXELS or max(width, height) > MAX_FRAME_SIDE:
        raise InputError(
            f"{source} is {width}x{height}, past the limit of {MAX_FRAME_PIXELS:,} pixels or {MAX_FRAME_SIDE} a side"
        )
