# Several jobs at once on this machine. Needs the `joblib` extra.
defaults:
  - joblib

n_jobs: 2
batch_size: 1
