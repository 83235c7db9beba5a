_target_: sepconv_lab.data.vimeo.vimeo_data
name: vimeo_septuplet
root: ${data_root}/vimeo_septuplet
validation_share: 0.01 # of the training list's top folders
cache: auto # keep decoded frames on disk, which takes 156 GB; auto does so on a GPU, if there is room
