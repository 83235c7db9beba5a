# @package _global_
defaults:
  - input_norm
  - _self_

techniques:
  network: true
