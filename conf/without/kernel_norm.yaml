# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  kernel_norm: false
