# @package _global_
techniques:
  high_pass: true
high_pass:
  _target_: high_pass.HighPass
  radius: 4
