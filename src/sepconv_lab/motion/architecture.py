"""The base class of the architectures that estimate motion before their network runs."""

import torch

from sepconv_lab.motion.estimators import Estimator, patches
from sepconv_lab.nn.kernel_architecture import KernelArchitecture
from sepconv_lab.ops.separable.backends import choose_backend


class MotionArchitecture(KernelArchitecture):
    takes_time = True
    estimator: Estimator = staticmethod(patches)
    obstacle_to_export = (
        "its motion prior searches patch by patch in compiled code, which a graph of tensors cannot hold"
    )

    @property
    def prefers_a_frame_per_thread(self) -> bool:
        """It takes many short steps, between which threads wait for each other. Users' code may not be safe so."""
        return self.is_built_in_only and choose_backend(self.backend, "cpu", torch.float32) == "cpu"

    @property
    def searches_on_a_cpu(self) -> bool:
        return getattr(self.estimator, "func", self.estimator) is patches
