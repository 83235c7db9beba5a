# @package _global_
techniques:
  contextual: true
