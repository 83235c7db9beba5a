# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  network: false
