# @package _global_
warm_up:
  steps: 0
