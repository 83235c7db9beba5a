# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  contextual: false
