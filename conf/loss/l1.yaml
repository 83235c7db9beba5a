# @package _global_
loss: l1
