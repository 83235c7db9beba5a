"""A run's identity, folder, lock and records."""

from sepconv_lab.runs.folder import FORMAT, RunFolder, read, write

__all__ = ["FORMAT", "RunFolder", "read", "write"]
