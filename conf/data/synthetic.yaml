name: synthetic
max_motion: 12 # pixels between the two inputs
