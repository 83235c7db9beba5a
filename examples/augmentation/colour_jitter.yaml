# sepconv-lab augmentation=colour_jitter --config-dir examples
_target_: colour_jitter.colour_jitter
strength: 0.2
