"""Metrics, the scoring loop, and pictures of predictions."""
