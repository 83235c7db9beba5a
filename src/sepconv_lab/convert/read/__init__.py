"""Decodes videos and images into timed frames, and residuals their timestamps."""
