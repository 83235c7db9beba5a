# A built-in model, inside the package.
name: crisp
neighbours: true # false gives it two frames on benchmarks of sequences too
