# @package _global_
# The default: a few minutes on two cores.
model:
  width: 8
  max_width: 32
  kernel_size: 15
crop: 64
batch_size: 4
optimizer:
  name: soap
  lr: 0.002
  warmup_steps: 60
  halve_at: []
  decay_share: 0.45
warm_up:
  steps: 500
sampling:
  quarter_turns: true
checkpoint_every: 200
validation_crops: 64
trainer:
  max_steps: 2000
  val_check_interval: 200
  log_every_n_steps: 20
