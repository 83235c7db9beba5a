# @package _global_
defaults:
  - override /loss: charbonnier

architecture:
  _target_: sepconv_lab.architectures.adacof.AdaCoF
  taps: 5
  dilation: 1 # AdaCoF+ has 11 taps, and 2
