# @package _global_
techniques:
  kernel_norm: true
