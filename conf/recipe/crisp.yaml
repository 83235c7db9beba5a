# @package _global_
# The built-in model `crisp`, from generated scenes alone. docs/model-card.md describes it.
defaults:
  - override /scale: small
  - override /loss: sharp_psnr
  - override /architecture: crisp
  - override /data: broadcast

model:
  width: 16
  kernel_size: 5
crop: 64
batch_size: 6
optimizer:
  name: soap
  lr: 0.003
  warmup_steps: 50
  halve_at: []
  decay_share: 0.6
checkpoint_every: 500
validation_crops: 96
trainer:
  max_steps: 20000
  val_check_interval: 1000
  log_every_n_steps: 100
