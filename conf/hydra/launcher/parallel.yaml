# Several jobs at once on this machine. Needs the `joblib` extra.
defaults:
  - joblib

n_jobs: ${jobs_at_once:${trainer.devices}} # one for each GPU, or else 2
batch_size: 1
