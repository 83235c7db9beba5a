"""The path under which earlier configs name the sweep's callback."""

from sepconv_lab.tasks.sweep import SweepCallback

__all__ = ["SweepCallback"]
