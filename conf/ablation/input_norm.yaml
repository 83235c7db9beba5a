# @package _global_
defaults:
  - delayed_padding
  - _self_

techniques:
  input_norm: true
