"""The motion prior (ours, not the paper's): `techniques.motion_prior=true`.

The frames are first aligned to time t along eight flow candidates. The network sees them, t and the features
of each candidate. It corrects the motion by reweighting the candidates, and predicts the kernels that then
resample and blend the two frames. Untrained, it changes next to nothing: that is `method=flow`.
"""

from sepconv_lab.architectures.motion_prior.model import MotionPrior
from sepconv_lab.architectures.motion_prior.technique import WithMotionPrior

__all__ = ["MotionPrior", "WithMotionPrior"]
