"""Generated scenes that go wrong in the ways that real footage does, for training a model that will meet it.

Small fast objects, thin branches, shadows, bending, changing surfaces, acceleration, blur and noise are what
defeat a motion estimate. A model that never meets them trusts the estimate too much. The plain scenes of
`synthetic` have none of them, and are quicker to draw.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from torch import Tensor

from sepconv_lab.data.synthetic.layers import HELD_OUT_TEXTURES, TRAIN_TEXTURES
from sepconv_lab.data.synthetic.opencv import opencv
from sepconv_lab.data.synthetic.textures import ATLAS_SIDE, atlas
from sepconv_lab.data.triplets import MaxMotion, TrainingData, Window, generated_times, to_floats
from sepconv_lab.utils import storage

VERSION = 1  # Part of a run's identity: raise it with any change to what a seed draws.
_MID_GREY = 0.5, 0.5, 0.5, 1


@dataclass(frozen=True)
class Layer:
    """Positions are (x, y), in pixels of the frame at t=0.5."""

    kind: str  # backdrop, region, branches, object or shadow.
    centre: np.ndarray
    radius: float  # Of an object.
    velocity: np.ndarray  # Travelled from t=0 to t=1.
    deformation: np.ndarray  # 2x2: how velocity varies with position.
    bending: np.ndarray  # A coarse grid of further velocities.
    swerve: np.ndarray  # How far the layer may be, at t=0.5, from the straight path between its ends.
    to_texture: np.ndarray  # 2x3.
    to_outline: np.ndarray  # 2x3.
    colour: np.ndarray  # 3x4.
    level: float
    brightening: float
    fading: float  # How much of a second texture comes and goes, in patches: surfaces turn, fold and shine.
    to_fading: np.ndarray  # 2x3.
    defocus: float
    detour: Callable[[float], np.ndarray] | None = None  # From the straight path, at a time.
    is_flat: bool = False  # One colour with a dark outline, as in a cartoon.
    bars: tuple[np.ndarray, float] | None = None  # Of railings: from one bar to the next, and the share they fill.


@dataclass(frozen=True)
class Stage:
    layers: list[Layer]
    textures: int
    shutter: float  # The share of the interval between the inputs for which it is open.
    sharpening: float
    noise: float
    jpeg_quality: int | None


def _log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** generator.random()


def _turn(generator: np.random.Generator) -> np.ndarray:
    angle = generator.uniform(0, 2 * np.pi)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _placement(generator: np.random.Generator, texels_per_pixel: float) -> np.ndarray:
    stretch = np.diag([1, _log_uniform(generator, 0.1, 1) if generator.random() < 0.2 else 1])
    linear = texels_per_pixel * stretch @ _turn(generator)
    return np.column_stack([linear, generator.uniform(0.15, 0.85, 2) * ATLAS_SIDE])


def _swerve(error: np.ndarray, most: float) -> np.ndarray:
    """Real things change their speed more than their direction."""
    return np.sqrt(0.6 * error @ error + 0.8 * error**2).clip(0, most)


def draw_stage(generator: np.random.Generator, height: int, width: int, max_motion: float, textures: int) -> Stage:
    def chance(share: float) -> bool:
        return generator.random() < share

    def some_velocity(fastest: float) -> np.ndarray:
        return _log_uniform(generator, 0.04, 1) * fastest * _turn(generator)[0]

    def rushing() -> np.ndarray:
        return generator.uniform(0.7, 2.5) * max_motion * _turn(generator)[0]

    filmed = chance(0.82)  # The rest are like animation: steady, and free of a camera's faults.
    camera = 0.8 * rushing() if chance(0.03 if filmed else 0.35) else some_velocity(0.6 * max_motion) * chance(0.72)
    camera = camera if filmed or chance(0.5) else camera.round()  # Screens scroll by whole pixels.
    liveliness, unsteadiness = _log_uniform(generator, 0.2, 1), generator.uniform(0, 0.05) * filmed
    softness, contrast = generator.uniform(0.5, 2) * chance(0.3), _log_uniform(generator, 0.25, 3) ** chance(0.6)
    kinds = generator.choice(
        ["region", "branches", "object", "shadow"], generator.integers(2, 10), p=[0.17, 0.1, 0.7, 0.03]
    )
    layers = []
    for kind in ["backdrop", *kinds.tolist()]:
        radius = _log_uniform(generator, 7, 70)
        # What moves by many times its own width is lost to any estimate. A little of that teaches caution.
        fastest = {"backdrop": 0, "branches": 10, "object": 2 * radius}.get(kind, max_motion)
        is_lost = kind in ("object", "region") and chance(0.07)
        own = rushing() if is_lost else some_velocity(min(liveliness * max_motion, fastest))
        speed = np.hypot(*own) + 0.4 * min(np.hypot(*camera), max_motion) * filmed
        extent = 2.5 * radius + 20 if kind == "object" else 250
        gain = contrast * _log_uniform(generator, 0.3, 1.7) * (np.eye(3) + generator.normal(0, 0.1, (3, 3)))
        gain *= 0.15 if chance(0.2) else 1  # Skies, walls and clothes, whose motion shows only at their edges.
        mean = generator.uniform(0.05, 0.9) + generator.normal(0, _log_uniform(generator, 0.03, 0.2), 3)
        layers.append(
            Layer(
                kind=kind,
                centre=generator.uniform(0.1, 0.9, 2) * (width, height),
                radius=radius,
                velocity=own + camera,
                deformation=generator.normal(0, min(generator.random() * speed / extent, 0.12), (2, 2)),
                bending=generator.normal(
                    0, min(0.4 * speed, 5) * generator.random() ** 2, (*generator.integers(3, 12, 2), 2)
                ),
                swerve=_swerve(2 * unsteadiness * own, 2.5) + _swerve(0.75 * unsteadiness * camera, 0.9),
                to_texture=_placement(generator, _log_uniform(generator, 0.4, 2.6)),
                to_outline=_placement(generator, _log_uniform(generator, 0.5, 3.5)),
                colour=np.column_stack([gain, mean - 0.5 * gain.sum(1)]),
                level=generator.random(),
                brightening=generator.normal(0, 0.03 * min(speed / 8, 1) * generator.random()),
                fading=min(np.hypot(*own) / 5 + 0.02 * speed, 1.5) * generator.random() * chance(0.6),
                to_fading=_placement(generator, _log_uniform(generator, 0.5, 2.5)),
                defocus=_log_uniform(generator, 0.5, 3.5) if chance(0.2) else softness,
            )
        )
    return Stage(
        layers,
        textures,
        shutter=generator.uniform(0.1, 0.5) * chance(0.5) * filmed,
        sharpening=generator.uniform(0, 1.2),
        noise=_log_uniform(generator, 0.05, 1.5) * filmed,
        jpeg_quality=int(generator.integers(60, 96)) if filmed and chance(0.12) else None,
    )


def expose(stage: Stage, times: Sequence[float], height: int, width: int) -> np.ndarray:
    """[time, H, W, 3] floats, in about 0..255."""
    frames = np.zeros((len(times), height, width, 3), np.float32)
    for layer in stage.layers:
        _paint(frames, layer, times, stage)
    for frame in frames:  # Cameras sharpen.
        frame += stage.sharpening * (frame - cv2.GaussianBlur(frame, (3, 3), 0.7))
    frames *= 255
    return frames


def film(stage: Stage, times: Sequence[float], height: int, width: int, generator: np.random.Generator) -> np.ndarray:
    """[time, H, W, 3] uint8. Only the first and last get noise: in a target it could not be predicted."""
    frames = expose(stage, times, height, width)
    for index in (0, -1):
        frames[index] += generator.standard_normal((height, width, 1), np.float32) * stage.noise
        frames[index] += generator.standard_normal((height, width, 3), np.float32) * (stage.noise / 2)
    pixels = frames.round().clip(0, 255).astype(np.uint8)
    for index in (0, -1) if stage.jpeg_quality else ():
        packed = cv2.imencode(".jpg", pixels[index], [cv2.IMWRITE_JPEG_QUALITY, stage.jpeg_quality or 0])[1]
        pixels[index] = np.asarray(cv2.imdecode(packed, cv2.IMREAD_COLOR))
    return pixels


@functools.cache
def _textures(seed: int) -> tuple[np.ndarray, np.ndarray]:
    texels = atlas(seed)[0].permute(1, 2, 0).numpy()
    generator = np.random.default_rng([seed, 6])
    # Grass, fur and gravel: detail down to single pixels, in some places.
    roughness = cv2.resize(generator.standard_normal((16, 16), np.float32), texels.shape[:2]).clip(0, 1.5)
    grain = cv2.GaussianBlur(generator.standard_normal(texels.shape[:2], np.float32), (0, 0), 0.7)
    colours = texels[..., :3] + (0.16 * roughness * grain)[..., None]
    return np.ascontiguousarray(colours), np.ascontiguousarray(texels[..., 3])


@functools.cache
def _fading(seed: int) -> np.ndarray:
    colours, outlines = _textures(seed)
    return cv2.GaussianBlur(colours - colours.mean(), (0, 0), 1) * (2 * outlines.T - 0.3).clip(0, 2)[..., None]


def _paint(frames: np.ndarray, layer: Layer, times: Sequence[float], stage: Stage) -> None:
    size = np.array(frames.shape[2:0:-1])
    detours = [layer.detour(time) if layer.detour else np.zeros(2) for time in times]
    travel = 1.6 * max(abs(time - 0.5) for time in times) * np.abs(layer.velocity) + np.abs(detours).max(0)
    reach = 1.6 * layer.radius + travel + 6 if layer.kind == "object" else size
    (left, top), (right, bottom) = (np.clip(layer.centre + side * reach, 0, size).astype(int) for side in (-1, 1))
    offsets = np.stack(np.meshgrid(np.arange(left, right), np.arange(top, bottom)), -1) - layer.centre
    offsets = offsets.astype(np.float32)
    bending = cv2.resize(layer.bending.astype(np.float32), tuple(size), interpolation=cv2.INTER_CUBIC)
    bending = bending[top:bottom, left:right]
    colours, outlines = _textures(stage.textures)
    streak = _streak(stage.shutter * layer.velocity)
    for frame, time, detour in zip(frames, times, detours, strict=True):
        elapsed = time - 0.5
        undo = np.linalg.inv(np.eye(2) + elapsed * layer.deformation)
        travelled = elapsed * layer.velocity + detour
        points = cv2.transform(offsets - np.float32(elapsed) * bending, np.column_stack([undo, -undo @ travelled]))
        texels = _sample(colours, points, layer.to_texture, cv2.INTER_CUBIC)
        if layer.fading and elapsed:
            other = _sample(_fading(stage.textures), points, layer.to_fading, cv2.INTER_LINEAR)
            texels = cv2.scaleAdd(other, elapsed * layer.fading, texels)
        paint = cv2.transform(texels, layer.colour * (1 + elapsed * layer.brightening) * (layer.kind != "shadow"))
        opacity = _opacity(layer, points, outlines)
        if layer.bars:
            opacity *= _bars(points, *layer.bars)
        if layer.is_flat:
            inside = cv2.erode(opacity, np.ones((3, 3), np.uint8))
            paint = cv2.cvtColor(inside, cv2.COLOR_GRAY2RGB) * np.float32(layer.colour @ _MID_GREY)
        paint = cv2.merge([*(channel * opacity for channel in cv2.split(paint.clip(0, 1))), opacity])
        if streak is not None:
            paint = cv2.filter2D(paint, -1, streak)
        # A target shows the mean over all swerves: the same lesson as one drawn at random, with no noise.
        if (blur := np.hypot(layer.defocus, 4 * time * (1 - time) * layer.swerve)).max() > 0.05:
            paint = cv2.sepFilter2D(paint, -1, _bell(blur[0]), _bell(blur[1]))
        behind = frame[top:bottom, left:right]
        behind *= cv2.cvtColor(1 - paint[..., 3], cv2.COLOR_GRAY2RGB)
        behind += cv2.cvtColor(paint, cv2.COLOR_RGBA2RGB)


def _sample(texture: np.ndarray, points: np.ndarray, placement: np.ndarray, interpolation: int) -> np.ndarray:
    texels = cv2.transform(points, placement)
    return cv2.remap(texture, texels, None, interpolation, borderMode=cv2.BORDER_REFLECT)


def _opacity(layer: Layer, points: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """From roughly how many pixels a point lies inside the outline, so that edges are about a pixel wide."""
    if layer.kind == "backdrop":
        return np.ones(points.shape[:2], np.float32)
    field = _sample(outlines, points, layer.to_outline, cv2.INTER_LINEAR)
    if layer.kind == "object":
        field = layer.radius * (1 + 0.5 * layer.level * field.clip(-2, 1)) - np.hypot(points[..., 0], points[..., 1])
    else:
        field = field - (layer.level - 0.5 if layer.kind == "branches" else 1.2 * layer.level)
    slope = np.hypot(*(cv2.Sobel(field, -1, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1))))
    depth = field / (slope + 1e-4)
    if layer.kind == "shadow":
        return 0.4 * (0.5 + depth / 8).clip(0, 1)
    if layer.kind == "branches":
        depth = 0.3 + layer.radius / 20 - np.abs(depth)
    return (0.5 + depth / 1.4).clip(0, 1)


def _bars(points: np.ndarray, step: np.ndarray, share: float) -> np.ndarray:
    period = np.hypot(*step)
    across = np.abs((points @ step / period) % period - period / 2)
    return (0.5 + share * period / 2 - across).clip(0, 1).astype(np.float32)


def _bell(deviation: float) -> np.ndarray:
    """A blur of this deviation. Samples of a narrow Gaussian would have far less."""
    if (variance := deviation**2) < 0.45:
        return np.array([variance / 2, 1 - variance, variance / 2], np.float32)
    return cv2.getGaussianKernel(2 * round(3 * deviation) + 1, deviation, cv2.CV_32F)


def _streak(travel: np.ndarray) -> np.ndarray | None:
    """The kernel of a straight motion blur."""
    if np.hypot(*travel) < 1:
        return None
    steps = np.linspace(-0.5, 0.5, 32)[:, None]
    reach = np.ceil(np.abs(travel) / 2).astype(int)
    x, y = (
        np.maximum(1 - np.abs(np.arange(-far, far + 1) - steps * way), 0)
        for far, way in zip(reach, travel, strict=True)
    )
    return (y.T @ x / len(steps)).astype(np.float32)


@dataclass(frozen=True)
class StagedTriplets:
    max_motion: float
    textures: int
    count: None = None

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        return to_floats(np.stack([self._film((0.0, 0.5, 1.0), generator, size) for generator in generators]))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        times = generated_times(generator)
        return Window(to_floats(self._film(times, generator, size)), times)

    def _film(self, times: Sequence[float], generator: np.random.Generator, size: int) -> np.ndarray:
        opencv()
        return film(draw_stage(generator, size, size, self.max_motion, self.textures), times, size, size, generator)


def staged_data(max_motion: MaxMotion) -> TrainingData:
    return TrainingData(
        StagedTriplets(max_motion, TRAIN_TEXTURES),
        StagedTriplets(max_motion, HELD_OUT_TEXTURES),
        storage.digest(["staged", VERSION, float(max_motion)]),
        f"generated scenes with a camera's faults, and motion mostly within {max_motion:g} pixels",
        is_public=True,
    )
