# @package _global_
# A value of the axis that sweeps/leave_one_out.yaml varies. It only sets other keys.
defaults:
  - nothing
  - _self_

techniques:
  ensemble: false
