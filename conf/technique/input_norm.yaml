# @package _global_
techniques:
  input_norm: false
input_norm:
  _target_: sepconv_lab.techniques.input_norm.InputNorm
  _from_: { mode: model.input_norm_mode }
model:
  input_norm_mode: joint_channel # or joint_global, frame_channel, frame_global
