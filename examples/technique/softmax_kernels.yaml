# @package _global_
techniques:
  softmax_kernels: true
softmax_kernels:
  _target_: softmax_kernels.SoftmaxKernels
