"""Everything that a checkpoint must record for its model to be built again."""

from dataclasses import dataclass
from typing import Literal

InputNormMode = Literal["joint_channel", "joint_global", "frame_channel", "frame_global"]
HeadInit = Literal["centre", "random"]


@dataclass(frozen=True)
class ModelSettings:
    """The defaults are the 2017 SepConv. A new field's default must keep older checkpoints' behaviour."""

    delayed_padding: bool = False
    input_norm: bool = False
    network: bool = False
    kernel_norm: bool = False
    width: int = 32  # Channels at full resolution; they double at each level.
    kernel_size: int = 51
    input_norm_mode: InputNormMode = "joint_channel"
    size_multiple: int | None = None  # Of the network's input. None is the least that the network needs.
    max_width: int | None = None  # No level has more channels.
    motion_prior: bool = False
    estimator: str = "patches"  # Or the name of the user's own. It is only ever shown, never imported.

    @property
    def widths(self) -> list[int]:
        """Channels at each level of the U-Net."""
        return [min(self.width << level, max(self.max_width or self.width << level, self.width)) for level in range(5)]
