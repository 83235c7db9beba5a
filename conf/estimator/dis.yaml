# OpenCV's dense inverse search.
name: dis
