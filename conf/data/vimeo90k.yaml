_target_: sepconv_lab.data.vimeo.vimeo_data
name: vimeo90k
root: ${data_root}/vimeo_triplet
validation_share: 0.01 # of the training list's top folders
cache: auto # keep decoded frames on disk, which takes 53 GB; auto does so on a GPU, if there is room
