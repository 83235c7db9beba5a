"""Generated scenes with the motion and occlusion that they were drawn with."""

import dataclasses

import numpy as np
import torch

from sepconv_lab.data import synthetic
from sepconv_lab.evaluation.protocol import quantise
from sepconv_lab.ops.warp import warp


def scene_with_maps(seed, side=160, max_motion=24):
    """[3 frames, 3, H, W]; each true pixel's motion between the inputs; and whether an input does not show it."""
    scenes = synthetic.draw_scenes([np.random.default_rng([9, seed])], max_motion, synthetic.HELD_OUT_TEXTURES)
    frames = quantise(synthetic.render(scenes, (0, 0.5, 1), side, side)[0]) / 255
    # Painted with one colour for each layer, the scene says which is in front.
    paints = np.concatenate([np.zeros((1, 4, 3, 3)), np.eye(4)[None, :, 1:, None]], 3)
    painted = synthetic.render(dataclasses.replace(scenes, colour=paints), (0, 0.5, 1), side, side)[0]
    shares = torch.cat([1 - painted.sum(1, keepdim=True), painted], 1)
    front = shares[1].argmax(0)
    places = torch.stack(torch.meshgrid(*[torch.arange(side) - (side - 1) / 2] * 2, indexing="xy"), 2)
    velocity, deformation = (torch.tensor(each[0]).float()[front] for each in (scenes.velocity, scenes.deformation))
    travel = (velocity + (deformation @ places[..., None])[..., 0]).permute(2, 0, 1)
    found = warp(shares[::2], torch.stack([-travel / 2, travel / 2]))
    shown = found.gather(1, front.expand(2, 1, -1, -1))[:, 0] > 0.5
    return frames, travel.norm(dim=0), ~shown.all(0)
