# @package _global_
techniques:
  input_norm: true
model:
  input_norm_mode: joint_channel
