"""Hydra tasks and run identity. Config objects go no further down than this package."""
