# @package _global_
techniques:
  contextual: false
