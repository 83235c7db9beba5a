# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  input_norm: false
