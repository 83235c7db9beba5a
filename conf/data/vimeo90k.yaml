name: vimeo90k
root: ${data_root}/vimeo_triplet
validation_share: 0.01 # of the training list's source videos
