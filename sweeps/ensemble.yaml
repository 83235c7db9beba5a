# @package _global_
# Table 2, for `checkpoint=` or else the full model. All sizes share one set of 16 predictions.
table: ensemble
task: auto

techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true

ensemble:
  size: 16
  every_size: true
