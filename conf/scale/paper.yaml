# @package _global_
# The paper gives the networks, the kernel size and the halvings. docs/method.md lists what is assumed.
model:
  width: 32
  kernel_size: 51
  head_init: blend
early_padding: scoring # as the published code of 2017 has it
crop: 128
batch_size: 16
optimizer:
  name: adamax
  lr: 0.001
  warmup_steps: 500 # assumed: without it, normalised kernels collapse in the first steps
  halve_at: [0.6, 0.8]
precision: null # TF32 on a GPU that has it, and otherwise float32
compile: auto
checkpoint_every: 1000
validation_crops: 512
trainer:
  max_steps: 320700 # 100 passes over Vimeo-90k's 51,313 triplets
  val_check_interval: 3207
  log_every_n_steps: 100
