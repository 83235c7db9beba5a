# @package _global_
techniques:
  kernel_norm: false
kernel_norm:
  _target_: sepconv_lab.techniques.kernel_norm.KernelNorm
  guard: true # false gives the released model's exact gradients, which a few pixels can dominate
