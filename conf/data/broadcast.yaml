# The staged scenes as they reach a viewer: unsteady, shaken, drawn as cartoons, overlaid and compressed.
_target_: sepconv_lab.data.synthetic.broadcast.broadcast_data
name: broadcast
max_motion: 40 # pixels between the two inputs; a few things rush at up to 2.5 times that
