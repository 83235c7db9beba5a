# @package _global_
# As in the authors' released configuration.
model:
  head_init: centre
crop: 256
batch_size: 4
optimizer:
  name: adamax
  lr: 0.001
  warmup_steps: 0
  halve_at: [0.4, 0.8]
trainer:
  max_steps: 641413 # 50 passes over Vimeo-90k
