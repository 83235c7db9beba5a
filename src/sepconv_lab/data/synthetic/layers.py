"""Generated scenes: textured layers that slide, turn and grow in front of one another.

A scene is a function of continuous position and time, so its frames are exact at any t and any sub-pixel shift.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.data.pending import Pending, later, make
from sepconv_lab.data.synthetic.textures import ATLAS_SIDE, atlas
from sepconv_lab.data.triplets import MaxMotion, TrainingData, Window, generated_times
from sepconv_lab.ops.precision import full_precision, tf32
from sepconv_lab.utils import storage

VERSION = 1  # Part of a run's identity: raise it with any change to what a seed draws.
TRAIN_TEXTURES, HELD_OUT_TEXTURES = 0, 1
_LAYERS = 4

_atlases: dict[tuple[int, torch.device], Tensor] = {}  # Each device gets its copy once.


@dataclass(frozen=True)
class Scenes:
    """A batch of scenes. Arrays are [scene, layer, ...], back to front, in pixels from the frame's centre."""

    textures: int
    layer_count: np.ndarray  # [scene]
    velocity: np.ndarray  # (x, y) travelled from t=0 to t=1.
    deformation: np.ndarray  # 2x2: how velocity varies with position.
    to_texture: np.ndarray  # 2x3: from position at t=0.5 to texels.
    colour: np.ndarray  # 3x4: from the texture's colour to the layer's.
    level: np.ndarray  # The layer is opaque where the outline field is above this.
    sharpness: np.ndarray


def draw_scenes(generators: Sequence[np.random.Generator], max_motion: float, textures: int) -> Scenes:
    uniform = np.stack([each.random((12, _LAYERS)) for each in generators], 1)
    normal = np.stack([each.standard_normal((_LAYERS, 4, 4)) for each in generators])
    count, speed, heading, follows, zoom, turn, x, y, contrast, brightness, level, sharpness = uniform

    # Mostly small motion, as in real footage. Some layers nearly follow the background, as with parallax.
    velocity = (max_motion * speed**2)[..., None] * _rotation(2 * np.pi * heading)[..., 0]
    velocity[:, 1:] = np.where(follows[:, 1:, None] < 0.5, velocity[:, :1] + 0.3 * velocity[:, 1:], velocity[:, 1:])
    scale = 2.2 * 0.35**zoom  # Texels per pixel: from crisp to soft.
    offset = ATLAS_SIDE * (np.stack([x, y], -1) - 0.5) * 0.9
    gain = (1.4 * 0.3**contrast**1.5)[..., None, None] * (np.eye(3) + 0.15 * normal[..., :3, :3])
    mean = (0.2 + 0.5 * brightness)[..., None] + 0.04 * normal[..., :3, 3]
    return Scenes(
        textures=textures,
        layer_count=1 + (count[:, 0] * _LAYERS).astype(int),
        velocity=velocity,
        deformation=(0.025 * speed)[..., None, None] * normal[..., 3, :].reshape(-1, _LAYERS, 2, 2),
        to_texture=np.concatenate([scale[..., None, None] * _rotation(2 * np.pi * turn), offset[..., None]], -1),
        colour=np.concatenate([gain, (mean - 0.5 * gain.sum(-1))[..., None]], -1),
        level=1.2 * level,
        sharpness=50 * 0.3**sharpness / scale,
    )


def _rotation(angle: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def render(scenes: Scenes, times: Sequence[float], height: int, width: int) -> Tensor:
    """Returns [scene, time, 3, H, W] in 0..1."""
    return make(render_later(scenes, times, height, width))


def render_later(scenes: Scenes, times: Sequence[float], height: int, width: int) -> Pending:
    # A point at p when t=0.5 is at p + (t - 0.5) * (velocity + deformation @ p). This inverts that.
    elapsed = (np.asarray(times) - 0.5)[:, None, None]
    linear = scenes.to_texture[:, :, None, :, :2] @ np.linalg.inv(np.eye(2) + elapsed * scenes.deformation[:, :, None])
    shift = scenes.to_texture[:, :, None, :, 2:] - linear @ (elapsed * scenes.velocity[:, :, None, :, None])
    to_grid = np.concatenate([linear, shift], -1) / (ATLAS_SIDE / 2)

    # The layers that are shown, depth by depth. Scenes with more layers come first, so each depth is a slice.
    order = np.argsort(-scenes.layer_count, kind="stable")
    counts = [int(np.sum(scenes.layer_count > depth)) for depth in range(_LAYERS)]
    scene = np.concatenate([order[:count] for count in counts])
    depth = np.repeat(np.arange(_LAYERS), counts)
    parts = [
        part[scene, depth].reshape(len(scene), -1) for part in (to_grid, scenes.colour, scenes.level, scenes.sharpness)
    ]
    parameters = torch.from_numpy(np.concatenate(parts, 1)).float()
    return later(_paint, parameters, counts, torch.from_numpy(np.argsort(order)), scenes.textures, height, width)


def _atlas_on(textures: int, device: torch.device) -> Tensor:
    key = textures, device
    _atlases[key] = _atlases.get(key, atlas(textures)).to(device)
    return _atlases[key]


def _paint(parameters: Tensor, counts: list[int], places: Tensor, textures: int, height: int, width: int) -> Tensor:
    device = parameters.device
    to_grid, colour, level, sharpness = parameters.split([parameters.shape[1] - 14, 12, 1, 1], 1)
    to_grid = to_grid.unflatten(1, (-1, 2, 3)).contiguous()
    colour = colour.unflatten(1, (3, 4)).contiguous()
    rows = torch.arange(height, device=device) - (height - 1) / 2
    columns = torch.arange(width, device=device) - (width - 1) / 2
    y, x = torch.meshgrid(rows, columns, indexing="ij")
    pixels = torch.stack([x, y, torch.ones_like(x)]).flatten(1)

    # Scenes are drawn while a model runs, at whatever precision it has. In TF32, places would be texels off.
    with full_precision(device), tf32(False) if device.type == "cuda" else contextlib.nullcontext():
        grid = (to_grid @ pixels).mT
        texture = _atlas_on(textures, device).expand(len(grid), -1, -1, -1)
        sampled = F.grid_sample(texture, grid, padding_mode="reflection", align_corners=False).flatten(2)
        layers = torch.baddbmm(colour[..., 3:], colour[..., :3], sampled[:, :3])
    opacity = sampled[:, 3].sub_(level).mul_(sharpness).clamp_(0, 1)

    frames, *fronts = layers.split(counts)
    for front, cover in zip(fronts, opacity.split(counts)[1:], strict=True):
        frames[: len(front)].lerp_(front, cover[:, None])
    return frames[places].clamp_(0, 1).view(len(places), 3, -1, height, width).transpose(1, 2)


@dataclass(frozen=True)
class SyntheticTriplets:
    max_motion: float
    textures: int
    count: None = None

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Pending:
        return render_later(draw_scenes(generators, self.max_motion, self.textures), (0.0, 0.5, 1.0), size, size)

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        times = generated_times(generator)
        return Window(render(draw_scenes([generator], self.max_motion, self.textures), times, size, size)[0], times)


def synthetic_data(max_motion: MaxMotion = 12) -> TrainingData:
    return TrainingData(
        SyntheticTriplets(max_motion, TRAIN_TEXTURES),
        SyntheticTriplets(max_motion, HELD_OUT_TEXTURES),
        storage.digest(["synthetic", VERSION, float(max_motion)]),
        f"generated scenes, with motion of up to about {max_motion:g} pixels",
        is_public=True,
    )
