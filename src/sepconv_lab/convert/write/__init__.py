"""Encodes the output frames, and carries over the source's sound, subtitles and metadata."""
