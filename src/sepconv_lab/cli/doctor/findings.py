"""What a check says."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str
    # A problem stops training or `interpolate`. A note only costs speed or a feature.
    level: Literal["ok", "note", "problem"] = "ok"
    remedy: str = ""


REPORT_IT = "please report this, with this output"
