# @package _global_
loss: sharp_psnr
