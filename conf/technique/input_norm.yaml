# @package _global_
techniques:
  input_norm: false
input_norm:
  _target_: sepconv_lab.techniques.input_norm.InputNorm
  _from_: { mode: model.input_norm_mode }
  window: null # pixels: when scoring, take each pixel's statistics from a square around it
model:
  input_norm_mode: joint_channel # or joint_global, frame_channel, frame_global
