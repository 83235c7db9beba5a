# @package _global_
defaults:
  - network
  - _self_

techniques:
  kernel_norm: true
