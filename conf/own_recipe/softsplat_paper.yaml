# @package _global_
# Assumed: the authors published no training code, and they train the flow first.
model:
  head_init: centre
crop: 256
batch_size: 8
optimizer:
  name: adam
  lr: 0.0001
  warmup_steps: 0
  halve_at: []
trainer:
  max_steps: 513130 # 80 passes over Vimeo-90k
