"""The warm-up (ours, not the paper's), under which every network finds motion in its first few hundred steps.

Left alone, a network sits at blending until it happens on motion: while one frame's kernel stays put, moving
the other's gains nothing. So at first each frame must make the target alone, on slow, textured scenes.
"""

from dataclasses import dataclass

from sepconv_lab.data.selection import Hardest
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import Triplets


@dataclass(frozen=True)
class WarmUp:
    steps: int = 0
    max_motion: float = 4
    one_sided_share: float = 0.8  # Of its steps.

    def is_one_sided(self, step: int) -> bool:
        return step < round(self.steps * self.one_sided_share)

    def triplets(self) -> Triplets:
        return Hardest(synthetic_data(self.max_motion).train, 2)
