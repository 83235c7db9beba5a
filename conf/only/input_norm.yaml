# @package _global_
techniques:
  input_norm: true
