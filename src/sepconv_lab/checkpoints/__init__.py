"""Reading and writing models: our checkpoints, other authors' released files, and the built-in weights."""
