# @package _global_
techniques:
  delayed_padding: true
