# @package _global_
# Assumed from the paper, without its teacher, and with a straight decay for its cosine.
crop: 224
batch_size: 64
optimizer:
  name: adamw
  lr: 0.0001
  halve_at: []
  decay_share: 0.9
trainer:
  max_steps: 240530 # 300 passes over Vimeo-90k
