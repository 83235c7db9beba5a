# @package _global_
# Ours: a row after the paper's last.
techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true
  ensemble: true
  motion_prior: true
