# @package _global_
# As in the authors' README, but on crops, from scratch, and with the rate lowered at fixed steps.
model:
  head_init: centre
crop: 256
batch_size: 1
optimizer:
  name: adamax
  lr: 0.0005
  warmup_steps: 0
  halve_at: [0.4, 0.6, 0.8]
  halve_by: 0.2
trainer:
  max_steps: 5131300 # 100 passes over Vimeo-90k
