# The mean of the two frames.
name: blend
