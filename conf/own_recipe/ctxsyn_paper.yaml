# @package _global_
# Assumed: the authors published neither code nor data.
model:
  head_init: centre
crop: 256
batch_size: 8
optimizer:
  name: adamax
  lr: 0.001
  warmup_steps: 0
  halve_at: []
trainer:
  max_steps: 320707 # 50 passes over Vimeo-90k
