# @package _global_
# The default: a few minutes on two cores.
model:
  width: 8
  max_width: 32
  kernel_size: 15
crop: 64 # the 2017 network then sees 64x64 with delayed padding, and 96x96 without
batch_size: 4
optimizer:
  name: soap
  lr: 0.0025
  warmup_steps: 100
  halve_at: []
  decay_share: 0.45
warm_up:
  steps: 400
sampling:
  quarter_turns: true
  hardest_of: 2
checkpoint_every: 200
validation_crops: 64
trainer:
  max_steps: 1800
  val_check_interval: 200
  log_every_n_steps: 20
