# The default model, inside the package.
name: swift
neighbours: true # false gives it two frames on benchmarks of sequences too
