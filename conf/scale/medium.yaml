# @package _global_
# The controlled experiments and Tables 2 to 5, on clips: docs/results.md.
model:
  width: 8
  max_width: 32
  kernel_size: 21
crop: 64 # the 2017 network then sees 64x64 with delayed padding, and 96x96 without
batch_size: 4
optimizer:
  name: soap
  lr: 0.002
  warmup_steps: 100
  halve_at: []
  decay_share: 0.45
warm_up:
  steps: 500
sampling:
  quarter_turns: true
  hardest_of: 3
  generated_share: 0.5
  generated_motion: 18
checkpoint_every: 500
validation_crops: 128
trainer:
  max_steps: 6000
  val_check_interval: 250
  log_every_n_steps: 100
