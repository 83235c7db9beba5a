# @package _global_
techniques:
  network: false
