"""A run's folder, its lock, its log and the record of what made it."""

from sepconv_lab.runs.folder import FORMAT, RunFolder, read, write

__all__ = ["FORMAT", "RunFolder", "read", "write"]
