_target_: sepconv_lab.data.videos.video_data
name: videos
root: ${data_root}/clips
short_side: 256 # larger frames are reduced to this, which is Vimeo-90k's; null keeps their size
validation_share: 0.1 # of the clips
