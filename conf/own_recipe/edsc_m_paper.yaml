# @package _global_
# Assumed: the authors published no training code. They use data=vimeo_septuplet.
model:
  head_init: centre
crop: 256
batch_size: 4
optimizer:
  name: adam
  lr: 0.0001
  warmup_steps: 0
  halve_at: [0.333, 0.667]
trainer:
  max_steps: 1539390 # 120 passes over Vimeo-90k
