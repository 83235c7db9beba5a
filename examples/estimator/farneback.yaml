defaults: [external]
model: { _target_: my_estimator.Farneback, window: 15 }
