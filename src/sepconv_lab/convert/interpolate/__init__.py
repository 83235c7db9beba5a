"""Runs the model on pairs of source frames."""
