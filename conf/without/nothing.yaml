# @package _global_
# The full model, which the other rows of `+sweeps=leave_one_out` are compared with.
techniques: {}
