# @package _global_
# A value of the axis that sweeps/transfer.yaml varies. It only sets other keys.
techniques:
  contextual: true
