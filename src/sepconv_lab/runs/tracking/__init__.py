"""Weights & Biases: online when that will work, otherwise offline, and never a prompt."""
