# @package _global_
techniques:
  ensemble: false
ensemble:
  _target_: sepconv_lab.techniques.ensemble.SelfEnsembling
  size: null # null is 8 with the flag, and otherwise 1
  reduction: mean # or median
  every_size: false # also score all smaller sizes, under both reductions
