# @package _global_
# Seconds: shows that everything runs, and learns next to nothing.
model:
  width: 2
  kernel_size: 5
crop: 16
batch_size: 4
optimizer:
  name: adamax
  lr: 0.002
  warmup_steps: 0
  halve_at: [0.6, 0.8]
checkpoint_every: 2
validation_crops: 4
trainer:
  max_steps: 4
  val_check_interval: 2
  log_every_n_steps: 1
