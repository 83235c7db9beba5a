# @package _global_
# Assumed: the authors published no training code, and they train the motion first.
model:
  head_init: centre
crop: 256
batch_size: 4
optimizer:
  name: adam
  lr: 0.0001
  warmup_steps: 0
  halve_at: [0.4, 0.6, 0.8]
trainer:
  max_steps: 1250000
