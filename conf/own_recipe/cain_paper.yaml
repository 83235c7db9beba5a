# @package _global_
# As in the authors' code, but with fixed halvings in place of those on a plateau.
model:
  head_init: centre
crop: 256
batch_size: 16
optimizer:
  name: adam
  lr: 0.0002
  warmup_steps: 0
  halve_at: [0.5, 0.7, 0.85]
  betas: [0.9, 0.99]
trainer:
  max_steps: 641413 # 200 passes over Vimeo-90k
  gradient_clip_val: 0.1
