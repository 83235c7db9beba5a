# @package _global_
techniques:
  delayed_padding: true
  input_norm: true
