# @package _global_
techniques:
  taper: true
taper:
  _target_: taper.Taper
