# @package _global_
techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true
