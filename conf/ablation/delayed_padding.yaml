# @package _global_
defaults:
  - baseline
  - _self_

techniques:
  delayed_padding: true
