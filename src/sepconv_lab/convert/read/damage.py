"""Counts and reports the damaged places of an input."""

import logging
from dataclasses import dataclass, field

from sepconv_lab.convert.timeline import format_time

_MOST_WARNINGS = 5

logger = logging.getLogger(__name__)


@dataclass
class Damage:
    """What a player would get past. Each second of it counts once, however often it is read."""

    name: str
    seconds: set[int] = field(default_factory=set)

    def note(self, time: float, what: str) -> None:
        if (second := round(time)) not in self.seconds:
            self.seconds.add(second)
            if len(self.seconds) <= _MOST_WARNINGS:
                logger.warning("%s is damaged at %s: %s", self.name, format_time(time), what)
