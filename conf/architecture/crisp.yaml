# @package _global_
# Ours: the built-in model's. The flag lets it take estimator=.
architecture:
  _target_: sepconv_lab.architectures.crisp.Crisp
techniques:
  motion_prior: true
