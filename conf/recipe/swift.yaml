# @package _global_
# The default model, from generated scenes alone: it starts from +recipe=crisp's weights. docs/model-card.md describes it.
defaults:
  - override /scale: small
  - override /loss: sharp_psnr
  - override /architecture: swift
  - override /data: broadcast

init: crisp
data:
  overlays: 0.4
  railings: 0.08 # of the scenes that have no overlay
  fast_objects: 0.3
crop: 64
batch_size: 6
optimizer:
  name: soap
  lr: 0.001
  warmup_steps: 200
  halve_at: []
  decay_share: 0.8
checkpoint_every: 500
validation_crops: 96
trainer:
  max_steps: 12000
  val_check_interval: 1000
  log_every_n_steps: 100
