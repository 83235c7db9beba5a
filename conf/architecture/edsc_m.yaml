# @package _global_
defaults:
  - override /loss: sharp_charbonnier

architecture:
  _target_: sepconv_lab.architectures.edsc.EdscM
  taps: 5
