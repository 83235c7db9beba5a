"""Only `sweep.SweepCallback`, because users' copies of `config.yaml` name it by this path."""
