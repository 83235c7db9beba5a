# @package _global_
# Ours: that of the built-in model `crisp`. The flag lets it take estimator=.
architecture:
  _target_: sepconv_lab.architectures.crisp.Crisp
techniques:
  motion_prior: true
