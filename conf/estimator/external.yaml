# Anyone's estimator, called as model(source, target). It returns [B, 2, H, W]: each source pixel's (x, y) travel.
name: external
model:
  _target_: null
