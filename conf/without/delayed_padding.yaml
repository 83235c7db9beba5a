# @package _global_
defaults:
  - nothing
  - _self_

techniques:
  delayed_padding: false
