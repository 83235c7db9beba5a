"""Frame-rate conversion of users' footage. Nothing here imports Lightning, Hydra or W&B.

`conversion` joins a line of stages, each in a folder of its own:

    read          decodes a video or a folder of images, and repairs its clock
    timing        chooses the frames to interpolate between, leaving out repeats
    interpolate   runs the model on each pair
    write         encodes the frames, with the other tracks and the metadata

`work_directory` keeps what is finished, and `batch` runs it all for many files.
"""
