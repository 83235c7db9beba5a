# @package _global_
loss: charbonnier
