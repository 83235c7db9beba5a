# @package _global_
defaults:
  - kernel_norm
  - _self_

techniques:
  contextual: true
