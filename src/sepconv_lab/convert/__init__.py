"""Frame-rate conversion of users' footage. Nothing here imports Lightning, Hydra or W&B."""
