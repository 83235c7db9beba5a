"""The parts of `gpu_check.py`. Each yields results that say whether they are `ok`, and imports only what it needs.

In Triton's interpreter everything is tiny, and no time means anything.
"""

import functools
import itertools
import math
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

Result = dict[str, Any]

IS_TINY = os.environ.get("TRITON_INTERPRET") == "1"
BATCH, SIDE, TAPS = (1, 4, 3) if IS_TINY else (16, 128, 51)
LAYOUTS = {"channels-last": torch.channels_last, "planar": torch.contiguous_format}
FULL_PRECISION_ERROR, TENSOR_CORE_ERROR = 2e-5, 2**-6  # Of the largest value.


def maps(*depths: int, dtype: torch.dtype = torch.float32, layout: str = "channels-last") -> list[Tensor]:
    made = [torch.rand(BATCH, depth, SIDE, SIDE, device="cuda") for depth in depths]
    return [each.to(dtype).contiguous(memory_format=LAYOUTS[layout]) for each in made]


def first_in_float64(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(first_in_float64, value))
    return value[:1].double() if isinstance(value, Tensor) else value


def measured(fast: Callable[..., Any], truth: Callable[..., Any], arguments: Sequence[Any], most: float) -> Result:
    """The error is of the first sample, as a share of its largest value. The call that finds it also warms up."""
    import triton.testing

    results = fast(*arguments), truth(*map(first_in_float64, arguments))
    pairs = zip(*([each] if isinstance(each, Tensor) else each for each in results), strict=True)
    error = torch.stack([(found[:1] - wanted).abs().max() / wanted.abs().max() for found, wanted in pairs]).max().item()
    taken = None if IS_TINY else triton.testing.do_bench(lambda: fast(*arguments), return_mode="median")
    return {"error": error, "ms": taken, "ok": error <= most}


def operator() -> Iterator[Result]:
    """Every configuration of the separable operator on one frame of the paper's batch, and the published design."""
    from sepconv_lab.ops.precision import tf32
    from sepconv_lab.ops.separable import portable
    from sepconv_lab.ops.separable.triton import configurations, launch
    from sepconv_lab.ops.separable.triton.published_design import published_sepconv

    truths = {"forward": lambda *x: portable.forward(*x, False), "kernel_gradients": portable.kernel_gradients}
    kinds = [(3, "float32"), (3, "bfloat16"), (64, "float32"), (64, "tf32"), (64, "bfloat16"), (64, "float16")]
    origin = -(TAPS // 2), -(TAPS // 2)
    for (channels, precision), layout in itertools.product(kinds, LAYOUTS):
        image, grad, grad_sum = maps(channels, channels, 1, layout=layout)
        down, across = maps(TAPS, TAPS, dtype=getattr(torch, precision, torch.float32), layout=layout)
        about = {"channels": channels, "precision": precision, "layout": layout}
        arguments = {
            "forward": ([image], [down], [across], origin, False),
            "kernel_gradients": (image, down, across, origin, grad, grad_sum),
        }
        with tf32(precision == "tf32"):
            for name, truth in truths.items():
                for options in configurations.candidates(name, image, down)[: 1 if IS_TINY else None]:
                    is_rounded = configurations.is_tile(options) and precision != "float32"
                    most = TENSOR_CORE_ERROR if is_rounded else FULL_PRECISION_ERROR
                    fast = functools.partial(getattr(launch, name), options)
                    yield {"kernel": name, **about, "options": options, **measured(fast, truth, arguments[name], most)}
        if (precision, layout) == ("float32", "planar"):  # It reads no other.
            operands = F.pad(image, [TAPS // 2] * 4), down, across
            yield {"kernel": "published design", **about, **measured(published_sepconv, _filtered, operands, 1e-4)}


def _filtered(padded: Tensor, down: Tensor, across: Tensor) -> Tensor:
    from sepconv_lab.ops.separable import portable

    return portable.forward([padded], [down], [across], (0, 0), False, False)[0]


def other_kernels() -> Iterator[Result]:
    from sepconv_lab.ops import splat, splat_triton
    from sepconv_lab.ops.deformable import reference as deformable
    from sepconv_lab.ops.deformable import triton_kernels
    from sepconv_lab.ops.separable import portable
    from sepconv_lab.ops.separable.triton import launch

    def splat_gradients(image: Tensor, flow: Tensor, grad: Tensor) -> list[Tensor]:
        inputs = [each.cpu().requires_grad_() for each in (image, flow)]
        return [each.cuda() for each in torch.autograd.grad(splat.splat(*inputs), inputs, grad.cpu())]

    image, grad, flow, *taps = maps(3, 3, 2, *[4 if IS_TINY else 25] * 3)
    window = (*taps, "truncated", 1, -2, -2)
    others = {
        "window_gradient": (launch.window_gradient, portable.window_gradient, [*maps(TAPS, TAPS), grad]),
        "deform": (triton_kernels.forward, deformable.forward, [image, *window]),
        "deform, taps": (triton_kernels.tap_gradients, deformable.tap_gradients, [grad, image, *window]),
        "deform, image": (triton_kernels.image_gradient, deformable.image_gradient, [grad, image, *window]),
        # In 64ths of a pixel, so that float32 finds the same places.
        "splat": (splat_triton.forward, splat.splat, [image, flow := (flow * 256).round() / 64 - 2]),
        "splat, gradients": (splat_triton.gradients, splat_gradients, [image, flow, grad]),
    }
    for name, case in others.items():
        yield {"kernel": name, **measured(*case, FULL_PRECISION_ERROR)}


def training() -> Iterator[Result]:
    """The real command, which also validates and scores. The first half of its steps warm up."""
    from step_timer import StepTimer
    from training import random_vgg

    import sepconv_lab
    from sepconv_lab.ops import triton_guard

    steps = 2 if IS_TINY else 30
    size = ["scale=smoke", "batch_size=1", "crop=8", "workers=0", "benchmarks=[]"] if IS_TINY else ["scale=paper"]
    settings = [*size, f"trainer.max_steps={steps}", f"trainer.val_check_interval={steps}", "validation_crops=1"]
    settings += ["backend=triton", "trainer.accelerator=cuda", "wandb.mode=disabled", random_vgg(".")]
    settings += ["+trainer.callbacks._target_=step_timer.StepTimer"]
    for row in ("kernel_norm", "contextual"):
        triton_guard.configurations_used.clear()
        results = sepconv_lab.run(f"+ablation={row}", *settings)
        scores = [each["psnr"] for each in results.get("benchmarks", {}).values()]
        yield {
            "row": row,
            "step_ms": 1000 * statistics.median(StepTimer.seconds[steps // 2 :]),
            "psnr": scores,
            "kernels": dict(triton_guard.configurations_used),
            "ok": bool(triton_guard.configurations_used) and all(map(math.isfinite, scores)),
        }


def scoring() -> Iterator[Result]:
    """The built-in model must score on the GPU what it scores on the CPU."""
    from PIL import Image

    import sepconv_lab

    (sample := Path("data/ucf101/1")).mkdir(parents=True)
    for name, pixels in zip(("00", "01_gt", "02"), _pan(3, *(8, 32) if IS_TINY else (256, 256)), strict=True):
        Image.fromarray(pixels).save(sample / f"frame_{name}.png")
    settings = "task=evaluate", "method=swift", "data_root=data", "benchmarks=[ucf101]", "wandb.mode=disabled"
    psnr = {}
    for device in ("cuda", "cpu"):
        results = sepconv_lab.run(*settings, f"trainer.accelerator={device}", f"run_root={device}")
        psnr[device] = results["benchmarks"]["ucf101"]["psnr"]
    yield {"psnr": psnr, "ok": abs(psnr["cuda"] - psnr["cpu"]) < 0.05}


def conversion() -> Iterator[Result]:
    """A pan's new frames must be nearer the truth than blending is. The second conversion is the one that is timed."""
    from PIL import Image

    from sepconv_lab import interpolate_file
    from sepconv_lab.media.video import decode_rgb

    frames = _pan(3, 16, 32) if IS_TINY else _pan(17, 1080, 1920)
    Path("clip").mkdir()
    for number, pixels in enumerate(frames[::2]):
        Image.fromarray(pixels).save(f"clip/{number}.png", compress_level=1)
    for model in ["swift"] if IS_TINY else ["swift", "crisp"]:
        for attempt in range(1 if IS_TINY else 2):
            output = Path(f"{model}-{attempt}.mkv")
            started = time.perf_counter()
            interpolate_file("clip", output, model=model, device="cuda", codec="ffv1")
            taken = time.perf_counter() - started
        made = list(decode_rgb(output))
        truth = frames[1].astype(float)
        error = np.abs(made[1] - truth).mean()
        blending = np.abs(frames[0] / 2 + frames[2] / 2 - truth).mean()
        found = {"model": model, "frames": len(made), "seconds": taken, "error": error, "error_of_blending": blending}
        yield found | {"ok": bool(error < blending / 2)}


def _pan(count: int, height: int, width: int) -> list[np.ndarray]:
    y, x = np.mgrid[:height, : width + 2 * count]
    scene = np.stack([128 + 60 * np.sin(x / period) + 60 * np.cos(y / period + x / 9) for period in (2, 3, 5)], 2)
    return [scene[:, 2 * index : 2 * index + width].astype(np.uint8) for index in range(count)]


# With the most seconds that each may take.
PARTS = {operator: 120, other_kernels: 40, training: 170, scoring: 50, conversion: 80}
