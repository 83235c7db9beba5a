# @package _global_
# A value of the axis that sweeps/warm_up.yaml varies. It only sets other keys.
warm_up:
  steps: 0
