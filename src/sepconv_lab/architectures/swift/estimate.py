"""All that is searched for in one pair of frames. It runs on a CPU, apart from a user's own estimator."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.swift.backdrop import backdrop_flow, in_front, settle_patterns
from sepconv_lab.architectures.swift.fast_objects import FastObject, with_backdrop
from sepconv_lab.architectures.swift.flash import Flash, confirm_flash, guess_flash
from sepconv_lab.motion.candidates import bidirectional_flow
from sepconv_lab.motion.estimators import Estimator
from sepconv_lab.ops.warp import resize


class Estimate(NamedTuple):
    flows: Tensor  # [2 frames, 2, h, w], of the picture without its fast objects.
    backdrop: Tensor  # [1, 2, h, w]: the motion of each cell's wide surroundings.
    in_front: Tensor  # [2 frames, h, w].
    objects: list[FastObject]
    flash: Flash | None


@torch.no_grad()
def estimate(frames: Tensor, estimator: Estimator, device: torch.device, finer: Tensor | None = None) -> Estimate:
    """From [2, 3, H, W] frames, with the estimator on `device`.

    Fast objects are looked for in the `finer` copy of the frames. Training gives none, and needs only the flows.
    """
    from sepconv_lab.architectures.swift.object_search import find_objects

    def flows_of(frames: Tensor) -> Tensor:
        return bidirectional_flow(estimator, *frames.to(device).split(1))[0].cpu()

    given = frames = frames.cpu().nan_to_num(0).clamp_(-1, 2)
    flash = guess_flash(frames) if finer is not None else None
    flows = flows_of(frames := flash.for_search(frames) if flash else frames)
    if flash and not (flash := confirm_flash(flash, given, flows)):
        flows = flows_of(frames := given)
    flows = settle_patterns(frames, flows)
    backdrop = backdrop_flow(flows)
    objects = []
    if finer is not None:
        zoom = finer.shape[3] / frames.shape[3]
        finer = frames if zoom == 1 else flash.for_search(finer.cpu()) if flash else finer.cpu()
        fields = resize(torch.cat([flows, backdrop], 1) * zoom, (finer.shape[2] // 2, finer.shape[3] // 2))
        objects = find_objects(finer, *fields.chunk(2, 1))
        flows = with_backdrop(flows, backdrop, objects, zoom) if objects else flows
    return Estimate(flows, (backdrop[:1] - backdrop[1:]) / 2, in_front(flows, backdrop)[:, 0], objects, flash)
