# @package _global_
# A value of the axis that sweeps/leave_one_out.yaml varies. It only sets other keys.
# The full model, which the other rows of `+sweeps=leave_one_out` are compared with.
techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true
  ensemble: true
