"""What the operator's CPU kernels are specialised for."""

from dataclasses import dataclass

from sepconv_lab.ops.compiler.processor import VectorVariant


@dataclass(frozen=True)
class Variant(VectorVariant):
    """A *tile* is `rows` output rows of one vector each. A *block* of tiles shares one copy of the image."""

    taps: int
    channels: int
    frames: int = 1
    taps_last: bool = False
    normalize: bool = False
    kahan: bool = False
    wide: bool = False

    @property
    def rows(self) -> int:
        return 4 if self.processor.registers == 32 else 3

    @property
    def group(self) -> int:
        """Image vectors in flight: `rows` times this many accumulators fit beside their operands."""
        return 6 if self.processor.registers == 32 else 4

    @property
    def has_many_channels(self) -> bool:
        return self.channels > 8

    @property
    def span(self) -> int:
        """Image rows that a tile reads."""
        return self.taps + self.rows - 1

    @property
    def block_rows(self) -> int:
        return 24 if self.block_columns > 128 else 32 // self.rows * self.rows

    @property
    def block_columns(self) -> int:
        """Wide blocks read each kernel in long runs, but a block's copy of the image must stay in the cache."""
        return 64 if self.has_many_channels else 512 if self.wide else 128

    @property
    def pitch(self) -> int:
        """Floats between the rows of a block's copy of the image."""
        return _odd_lines(self.block_columns + self.taps - 1)

    @property
    def plane(self) -> int:
        """Floats between the channels of that copy."""
        return _odd_lines((self.block_rows + self.taps - 1) * self.pitch + self.lanes)


def _odd_lines(floats: int) -> int:
    """An odd number of cache lines, so that strided reads spread over all of the cache's sets."""
    return (-(-floats // 16) | 1) * 16
