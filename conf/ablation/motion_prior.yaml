# @package _global_
# Ours: a row after the paper's last.
defaults:
  - ensemble
  - _self_

techniques:
  motion_prior: true
