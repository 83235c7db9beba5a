"""The motion prior (ours, not the paper's): `techniques.motion_prior=true`.

The frames are first aligned to time t along eight guesses at the motion. The network sees them, t and the
evidence for each guess. It corrects the motion by weighting the guesses anew, and predicts the kernels that
then resample, repair and blend the two frames. Untrained, it changes next to nothing: that is `flow`.
"""

from sepconv_lab.architectures.motion_prior.model import Flow, MotionPrior
from sepconv_lab.architectures.motion_prior.technique import WithMotionPrior

__all__ = ["Flow", "MotionPrior", "WithMotionPrior"]
