# @package _global_
# A value of the axis that sweeps/input_norm.yaml varies. It only sets other keys.
techniques:
  input_norm: true
model:
  input_norm_mode: joint_channel
