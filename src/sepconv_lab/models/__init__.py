"""The networks and the techniques, one module each. Nothing here imports Lightning, Hydra or W&B."""
