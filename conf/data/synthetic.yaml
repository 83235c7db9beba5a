_target_: sepconv_lab.data.synthetic.synthetic_data
name: synthetic
max_motion: 12 # pixels between the two inputs
