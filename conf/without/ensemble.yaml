# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  ensemble: false
