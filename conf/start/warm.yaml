# @package _global_
# The warm-up that the scale has.
warm_up: {}
