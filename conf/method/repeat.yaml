# The first frame again.
name: repeat
