# @package _global_
# Minutes on two cores.
model:
  width: 8
  kernel_size: 15
crop: 48
batch_size: 4
optimizer:
  lr: 0.004
  warmup_steps: 20
  halve_at: [0.6, 0.75, 0.85, 0.93]
checkpoint_every: 250
validation_crops: 64
trainer:
  max_steps: 2500
  val_check_interval: 250
  log_every_n_steps: 25
