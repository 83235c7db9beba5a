# @package _global_
# Minutes on two cores.
model:
  width: 8
  kernel_size: 15
crop: 48
batch_size: 8
optimizer:
  name: soap
  lr: 0.0035
  warmup_steps: 20
  halve_at: [0.6, 0.75, 0.85, 0.93]
checkpoint_every: 200
validation_crops: 64
trainer:
  max_steps: 1400
  val_check_interval: 200
  log_every_n_steps: 20
