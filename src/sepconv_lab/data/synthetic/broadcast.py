"""The scenes of `staged` as they reach a viewer: unsteady, shaken, drawn as cartoons, overlaid and compressed."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import av
import numpy as np
from annotated_types import Interval

from sepconv_lab.data.synthetic import staged
from sepconv_lab.data.synthetic.layers import HELD_OUT_TEXTURES, TRAIN_TEXTURES
from sepconv_lab.data.synthetic.opencv import opencv
from sepconv_lab.data.synthetic.overlays import draw_overlay, laid_over
from sepconv_lab.data.synthetic.staged import Layer, Stage, StagedTriplets, draw_stage, expose
from sepconv_lab.data.triplets import MaxMotion, TrainingData
from sepconv_lab.utils import storage

Share = Annotated[float, Interval(ge=0, le=1)]

VERSION = 1  # Part of a run's identity: raise it with any change to what a seed draws.
_UNSTEADY, _CARTOONS, _OVERLAID, _COMPRESSED = 0.3, 0.07, 0.25, 0.2  # Shares of the scenes.


def _detour(acceleration: np.ndarray, shake: np.ndarray, time: float) -> np.ndarray:
    """`shake` has a row for each wave: its (x, y) amplitude, its turns in one interval, and its phase."""
    return acceleration * time * (time - 1) / 2 + np.sin(2 * np.pi * shake[:, 2] * time + shake[:, 3]) @ shake[:, :2]


def unsteady(stage: Stage, generator: np.random.Generator, strength: float) -> Stage:
    """In one interval each layer's velocity changes by about `strength` of itself, and the camera shakes."""
    camera = stage.layers[0].velocity
    shake = np.column_stack(
        [generator.normal(0, 2 * strength, (3, 2)), generator.uniform(0.05, 0.4, 3), generator.uniform(0, 2 * np.pi, 3)]
    )

    def change(velocity: np.ndarray) -> np.ndarray:
        along, across = generator.normal(0, strength, 2)
        return along * velocity + 0.4 * across * velocity[::-1] * (1, -1)

    panning = change(camera)
    detours = [functools.partial(_detour, panning + change(each.velocity - camera), shake) for each in stage.layers]
    layers = [dataclasses.replace(each, detour=detour) for each, detour in zip(stage.layers, detours, strict=True)]
    return dataclasses.replace(stage, layers=layers)


def panning(stage: Stage, generator: np.random.Generator, max_motion: float) -> Stage:
    """Often along a line of text, where its letters hide what is behind each other."""
    angle = generator.uniform(0, 2 * np.pi) if generator.random() < 0.5 else generator.integers(4) * np.pi / 2
    camera = generator.uniform(0.08, 0.9) * max_motion * np.array([np.cos(angle), np.sin(angle)])
    layers = [
        dataclasses.replace(each, velocity=each.velocity - stage.layers[0].velocity + camera) for each in stage.layers
    ]
    return dataclasses.replace(stage, layers=layers)


def with_railings(stage: Stage, generator: np.random.Generator) -> Stage:
    """On the backdrop, and mostly spaced so that the pan takes each bar to the place of another."""
    backdrop, *others = stage.layers
    speed, turn = np.hypot(*backdrop.velocity), generator.normal(0, 0.5) * (generator.random() < 0.3)
    angle = np.arctan2(*backdrop.velocity[::-1]) + turn
    travel = abs(speed * np.cos(turn))
    period = travel / max(round(travel / generator.uniform(7, 22)), 1)
    period = period if period > 5 and generator.random() < 0.85 else generator.uniform(6, 24)
    step = period * np.array([np.cos(angle), np.sin(angle)])
    kind, level, shade = generator.choice(["backdrop", "region"]), generator.uniform(-0.8, 0.3), generator.random()

    def painted(shade: float, bars: tuple[np.ndarray, float] | None) -> Layer:
        colour = np.column_stack([np.zeros((3, 3)), shade + generator.normal(0, 0.05, 3)])
        return dataclasses.replace(backdrop, kind=str(kind), level=level, colour=colour, bars=bars, defocus=0.0)

    wall = [painted((shade + generator.uniform(0.3, 0.7)) % 1, None)] if kind == "region" and level > -0.4 else []
    bars = painted(shade, (step, generator.uniform(0.15, 0.6)))
    return dataclasses.replace(stage, layers=[backdrop, *wall, bars, *others[:2]])


def with_fast_objects(stage: Stage, generator: np.random.Generator) -> Stage:
    """Half of the objects move by about their own width, or more."""

    def hurried(layer: Layer) -> Layer:
        speed, angle = min(generator.uniform(1, 3) * layer.radius, 50), generator.uniform(0, 2 * np.pi)
        return dataclasses.replace(
            layer, velocity=stage.layers[0].velocity + speed * np.cos([angle, angle - np.pi / 2])
        )

    layers = [hurried(each) if each.kind == "object" and generator.random() < 0.5 else each for each in stage.layers]
    return dataclasses.replace(stage, layers=layers)


def cartoon(stage: Stage) -> Stage:
    """Flat, outlined figures over a painted backdrop."""
    layers = [
        dataclasses.replace(
            each,
            is_flat=each.kind in ("region", "object"),
            fading=0.0,
            defocus=0.0,
        )
        for each in stage.layers
    ]
    return dataclasses.replace(stage, layers=layers, shutter=0.0, sharpening=0.0, noise=0.0)


def draw_scene(generator: np.random.Generator, height: int, width: int, max_motion: float, textures: int) -> Stage:
    """Steady, with sharp targets."""
    stage = draw_stage(generator, height, width, max_motion, textures)
    return dataclasses.replace(stage, layers=[dataclasses.replace(each, swerve=np.zeros(2)) for each in stage.layers])


def compressed(pixels: np.ndarray, quantiser: int) -> np.ndarray:
    """[time, H, W, 3] uint8, through MPEG-4, which every build of FFmpeg has."""
    encoder, decoder = av.CodecContext.create("mpeg4", "w"), av.CodecContext.create("mpeg4", "r")
    assert isinstance(encoder, av.VideoCodecContext) and isinstance(decoder, av.VideoCodecContext)
    encoder.height, encoder.width = pixels.shape[1:3]
    encoder.pix_fmt, encoder.time_base = "yuv420p", Fraction(1, 25)
    encoder.thread_count = decoder.thread_count = 1
    encoder.options = {"qmin": str(quantiser), "qmax": str(quantiser)}
    frames = [av.VideoFrame.from_ndarray(each, "rgb24") for each in pixels]
    packets = [packet for frame in (*frames, None) for packet in encoder.encode(frame)]
    return np.stack([frame.to_ndarray(format="rgb24") for each in (*packets, None) for frame in decoder.decode(each)])


@dataclass(frozen=True)
class BroadcastTriplets(StagedTriplets):
    overlays: float = _OVERLAID  # Shares of the scenes.
    railings: float = 0.0
    fast_objects: float = 0.0

    def _film(self, times: Sequence[float], generator: np.random.Generator, size: int) -> np.ndarray:
        opencv()
        stage = draw_scene(generator, size, size, self.max_motion, self.textures)
        is_overlaid = generator.random() < self.overlays
        if is_overlaid and generator.random() < 0.6:  # An overlay is hardest to keep over a fast picture.
            stage = panning(stage, generator, self.max_motion)
        if self.railings and not is_overlaid and generator.random() < self.railings:
            stage = with_railings(panning(stage, generator, 0.7 * self.max_motion), generator)
        elif self.fast_objects and generator.random() < self.fast_objects:
            stage = with_fast_objects(stage, generator)
        stage = cartoon(stage) if generator.random() < _CARTOONS else stage
        # No more than the neighbouring frames leave unexplained: with more, two frames could only teach blur.
        stage = unsteady(stage, generator, generator.uniform(0, 0.08)) if generator.random() < _UNSTEADY else stage
        frames, is_compressed = expose(stage, times, size, size), generator.random() < _COMPRESSED
        for index in range(len(times)) if is_compressed else (0, -1):  # A codec carries noise from frame to frame.
            frames[index] += generator.standard_normal((size, size, 1), np.float32) * stage.noise
            frames[index] += generator.standard_normal((size, size, 3), np.float32) * (0.7 * stage.noise)
        if is_overlaid:
            frames = laid_over(frames.clip(0, 255), draw_overlay(generator, size, size))
        pixels = frames.round().clip(0, 255).astype(np.uint8)
        return compressed(pixels, int(generator.integers(2, 7))) if is_compressed else pixels


def broadcast_data(
    max_motion: MaxMotion, overlays: Share = _OVERLAID, railings: Share = 0.0, fast_objects: Share = 0.0
) -> TrainingData:
    shares = [float(overlays), float(railings), float(fast_objects)]
    return TrainingData(
        BroadcastTriplets(max_motion, TRAIN_TEXTURES, None, *shares),
        BroadcastTriplets(max_motion, HELD_OUT_TEXTURES, None, *shares),
        storage.digest(
            ["broadcast", VERSION, staged.VERSION, float(max_motion), *shares * (shares != [_OVERLAID, 0, 0])]
        ),
        f"generated scenes with overlays and compression, and motion mostly within {max_motion:g} pixels",
        is_public=True,
    )
