"""Running a model: self-ensembling, recursion in time, baselines, external models, devices and precision."""
