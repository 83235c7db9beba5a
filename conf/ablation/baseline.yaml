# @package _global_
# The first row of Table 1: SepConv (2017), with no technique. Each later row adds one.
techniques: {}
