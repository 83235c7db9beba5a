# @package _global_
# The full model, which the other rows of `+sweeps=leave_one_out` are compared with.
techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true
  ensemble: true
