"""An open video, whose packets can be read from any time."""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from sepconv_lab.convert.read.clock import Clock
from sepconv_lab.convert.read.damage import Damage
from sepconv_lab.convert.read.probe import Probe
from sepconv_lab.convert.timeline import Excerpt
from sepconv_lab.media.video import open_video

_INDEXED = ("mov", "matroska", "avi", "flv", "mxf", "nut", "asf", "yuv4mpegpipe")
# A broadcast capture has no index, and its clock may jump. A small one is quickly read from its start, which is exact.
_SMALL_CAPTURE_BYTES, _CAPTURE_LEAD_SECONDS = 256 << 20, 15


@dataclass
class VideoSource:
    """A video's packets, on the repaired clock. A file can be read many times, and a pipe once."""

    path: Path
    excerpt: Excerpt
    damage: Damage
    format: str = ""  # FFmpeg's name for the container.
    piped: Clock | None = None
    found: Probe = field(default_factory=Probe)
    other_packets: deque[Any] = field(default_factory=deque)  # A pipe's other packets, for whoever wants them.
    wants_other_packets: bool = True
    kept_streams: set[int] = field(default_factory=set)  # Those beside the picture that the output has.
    frame_side_data: set[str] = field(default_factory=set)  # The kinds that have been met.
    captions: dict[Fraction, bytes] = field(default_factory=dict)  # By time, from the reader to the writer.

    @contextlib.contextmanager
    def open(self, since: Fraction | None = None) -> Iterator[Clock]:
        """At or before a time, which is by default the excerpt's start."""
        if self.piped:
            yield self.piped
            return
        since = self.excerpt.start if since is None or self.found.jumps else since  # Jumps must be met in order.
        with open_video(self.path) as (container, stream):
            clock, kind = Clock(container, stream, self.damage), container.format.name.split(",")[0]
            is_large_capture = clock.may_jump and self.path.stat().st_size > _SMALL_CAPTURE_BYTES
            target = since - (_CAPTURE_LEAD_SECONDS if clock.may_jump else 1)
            if target > 0 and stream.time_base and (kind in _INDEXED or is_large_capture):
                with contextlib.suppress(av.FFmpegError):  # It is then read from the start.
                    container.seek(int((target + Fraction(clock.origin)) / stream.time_base), stream=stream)
            yield clock
