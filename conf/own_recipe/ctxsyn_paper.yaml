# @package _global_
# Assumed: the authors published neither code nor data.
crop: 256
batch_size: 8
optimizer:
  name: adamax
  lr: 0.001
  halve_at: []
trainer:
  max_steps: 320707 # 50 passes over Vimeo-90k
