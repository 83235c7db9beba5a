_target_: sepconv_lab.data.vimeo.vimeo_data
name: vimeo90k
root: ${data_root}/vimeo_triplet
validation_share: 0.01 # of the training list's top folders
