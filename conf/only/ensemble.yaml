# @package _global_
techniques:
  ensemble: true
