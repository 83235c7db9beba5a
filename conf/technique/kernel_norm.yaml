# @package _global_
techniques:
  kernel_norm: false
kernel_norm:
  _target_: sepconv_lab.techniques.kernel_norm.KernelNorm
