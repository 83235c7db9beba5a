# The staged scenes as they reach a viewer: unsteady, shaken, drawn as cartoons, overlaid and compressed.
name: broadcast
max_motion: 40 # pixels between the two inputs; a few things rush at up to 2.5 times that
