# @package _global_
loss: log_mse
