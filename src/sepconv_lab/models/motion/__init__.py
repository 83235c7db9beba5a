"""Motion with no learning in it: estimating it, carrying it to a time between two frames, and sampling along it."""
