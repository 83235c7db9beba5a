# @package _global_
techniques:
  delayed_padding: false
delayed_padding:
  _target_: sepconv_lab.techniques.delayed_padding.DelayedPadding
