# @package _global_
# The paper's networks and batches, for a sixth of its steps: three seeds of Table 1 in about a day on a desktop GPU.
# docs/method.md gives the reasons, and says what was piloted.
model:
  width: 32
  kernel_size: 51
early_padding: scoring # as the published code of 2017 has it
crop: 128
batch_size: 16
optimizer:
  name: factored_soap
  lr: 0.001
  warmup_steps: 100
  halve_at: []
  decay_share: 0.45
  weight_decay: 0.1 # holds the scale of normalised kernels
warm_up:
  steps: 1500
precision: null # TF32 on a GPU that has it, and otherwise float32
checkpoint_every: 1000
validation_crops: 512
validation_frames: 100
trainer:
  max_steps: 54000
  val_check_interval: 1500
  log_every_n_steps: 100
