# @package _global_
loss: laplacian
