# @package _global_
# The model inside the package, from generated scenes alone. docs/model-card.md describes it.
defaults:
  - override /scale: small
  - override /data: staged
  - override /loss: log_mse

techniques:
  delayed_padding: true
  input_norm: false # It would hide contrast, against which the frames' disagreement is judged.
  network: true
  kernel_norm: true
  motion_prior: true

model:
  width: 16
  max_width: 32
  kernel_size: 7
crop: 64
batch_size: 6
optimizer:
  name: soap
  lr: 0.002
  warmup_steps: 50
  halve_at: [0.45, 0.65, 0.78, 0.88, 0.95]
checkpoint_every: 500
validation_crops: 96
trainer:
  max_steps: 20000
  val_check_interval: 500
  log_every_n_steps: 100
