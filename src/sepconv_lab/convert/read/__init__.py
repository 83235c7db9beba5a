"""Decodes videos and images into timed frames, and repairs their timestamps."""
