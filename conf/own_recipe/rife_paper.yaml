# @package _global_
# As in the authors' training code, but without its teacher, and with a straight decay for its cosine.
loss: laplacian
sampling:
  quarter_turns: true
model:
  head_init: centre
crop: 224
batch_size: 64
optimizer:
  name: adamw
  lr: 0.0003
  warmup_steps: 2000
  weight_decay: 0.001
  halve_at: []
  decay_share: 0.9
trainer:
  max_steps: 240530 # 300 passes over Vimeo-90k
