# @package _global_
techniques:
  ensemble: false
