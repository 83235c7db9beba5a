"""What surrounds `train.py` and `evaluate.py` in a job: checks, locks, processes, previews and W&B."""
