"""Frame-rate conversion of users' footage. Nothing here imports Lightning, Hydra or W&B.

`conversion` joins a line of stages:

    read          read_video, read_images
    repair time   clock
    choose        choose, with background, interlacing and repeats
    make          pairs, with the model in engine
    write         video_writer, frame_writer, and what they carry: tracks, sound and labels

`resume` keeps what is finished, and `batch` runs it all for many files.
"""
