"""Hydra tasks, run identity and W&B. Config objects go no further down than this package."""
