# @package _global_
defaults:
  - contextual
  - _self_

techniques:
  ensemble: true
