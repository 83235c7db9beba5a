# Generated scenes with what defeats a motion estimate: small fast objects, branches, shadows, blur and noise.
_target_: sepconv_lab.data.synthetic.staged.staged_data
name: staged
max_motion: 40 # pixels between the two inputs; a few things rush at up to 2.5 times that
