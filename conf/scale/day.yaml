# @package _global_
# The paper's recipe for half its steps, with the motion curriculum and bfloat16. A step of all five trainings took 48 ms
# on an H100, so we estimate 19 hours for three seeds of Table 1 on a GPU a third as fast.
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
  warmup_steps: 500
  halve_at: [0.6, 0.8]
warm_up:
  steps: 1500
precision: auto # bfloat16 where the hardware has it, and otherwise float32
compile: auto
checkpoint_every: 1000
validation_crops: 512
validation_frames: 100
trainer:
  max_steps: 160000
  val_check_interval: 3200
  log_every_n_steps: 100
