# @package _global_
# Table 1: about 40 core-minutes a row, on clips. docs/method.md gives the reasons.
model:
  width: 16
  max_width: 64
  kernel_size: 31
crop: 64
batch_size: 4
crop_schedule:
  - {at: 0.85, crop: 128, batch_size: 2} # so that the model also meets pixels far from a border
optimizer:
  name: factored_soap
  lr: 0.0015
  warmup_steps: 100
  halve_at: []
  decay_share: 0.45
warm_up:
  steps: 1000
sampling:
  quarter_turns: true
  hardest_of: 3
  generated_share: 0.5
  generated_motion: 18
checkpoint_every: 500
validation_crops: 128
validation_frames: 40
trainer:
  max_steps: 12000
  val_check_interval: 1000
  log_every_n_steps: 100
