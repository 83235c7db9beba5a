"""The parts of `gpu_check.py`. Each yields results that say whether they are `ok`, and imports only what it needs.

In Triton's interpreter everything is tiny, and no time means anything.
"""

import itertools
import os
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
PAPERS_BATCH, TAPS = ((1, 4, 4), 3) if IS_TINY else ((16, 128, 128), 51)
LAYOUTS = {"channels-last": torch.channels_last, "planar": torch.contiguous_format}
FULL_PRECISION_ERROR, ROUNDED_ERROR = 2e-5, 2**-6  # Of the largest value.
LEAST_GAIN = 1.0  # Over blending, in dB.


def maps(
    *depths: int, size: Sequence[int] = PAPERS_BATCH, dtype: torch.dtype = torch.float32, layout: str = "channels-last"
) -> list[Tensor]:
    made = [torch.rand(size[0], depth, *size[1:], device="cuda") for depth in depths]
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


def replayed_ms(function: Callable[[], object]) -> float | None:
    """Returns the median time of a call in a CUDA graph, which leaves out the host's share."""
    import triton.testing

    return None if IS_TINY else triton.testing.do_bench_cudagraph(function, rep=20, return_mode="median")


def synthesis(channels: int, precision: str, layout: str, size: Sequence[int], taps: int = TAPS) -> Result:
    """Times `synthesize(normalize=True)` on two frames, and compares a corner of it with float64."""
    from sepconv_lab.ops import synthesize
    from sepconv_lab.ops.precision import tf32

    # A network's colours are planes, and its features channels-last.
    *frames, grad = maps(*[channels] * 3, size=size, layout="planar" if channels == 3 else layout)
    kernels = maps(*[taps] * 4, size=size, dtype=getattr(torch, precision, torch.float32), layout=layout)

    def forward(kernels: list[Tensor], frames: list[Tensor], backend: str) -> Tensor:
        return synthesize(frames, kernels[:2], kernels[2:], normalize=True, backend=backend)

    def both_ways(kernels: list[Tensor], frames: list[Tensor], grad: Tensor, backend: str) -> list[Tensor]:
        kernels = [kernel.detach().requires_grad_() for kernel in kernels]
        out = forward(kernels, frames, backend)
        return [out.detach(), *torch.autograd.grad(out, kernels, grad)]

    def top_rows(values: Tensor, rows: int = 16) -> Tensor:
        return values[:1, :, :rows].double()

    with tf32(precision == "tf32"):
        found = both_ways(kernels, frames, grad, "triton")
        forward_ms = replayed_ms(lambda: forward(kernels, frames, "triton"))
        both_ms = replayed_ms(lambda: both_ways(kernels, frames, grad, "triton"))
    reached = [top_rows(frame, 16 + taps) for frame in frames]
    wanted = both_ways(list(map(top_rows, kernels)), reached, top_rows(grad), "portable")
    errors = [((top_rows(a) - b).abs().max() / b.abs().max()).item() for a, b in zip(found, wanted, strict=True)]

    is_exact = precision == "float32" or (channels == 3 and precision == "tf32")
    about = {"channels": channels, "precision": precision, "layout": layout, "size": size, "taps": taps}
    figures = {"forward_ms": forward_ms, "both_ms": both_ms, "error": errors[0], "gradients_error": max(errors[1:])}
    return (
        about
        | figures
        | {"ok": all(error <= (FULL_PRECISION_ERROR if is_exact else ROUNDED_ERROR) for error in errors)}
    )


def operator() -> Iterator[Result]:
    """The separable operator on the paper's batch and at 1080p, and the forward pass of the published design."""
    from sepconv_lab.ops.separable.triton.published_design import published_sepconv

    for channels, precision in itertools.product((3, 64), ("float32", "tf32", "bfloat16")):
        yield synthesis(channels, precision, "channels-last", PAPERS_BATCH)
    yield synthesis(3, "float32", "planar", PAPERS_BATCH)
    if not IS_TINY:
        yield synthesis(3, "float32", "channels-last", (1, 1080, 1920))
        yield synthesis(3, "float32", "channels-last", PAPERS_BATCH, taps=21)
        yield synthesis(3, "float32", "channels-last", PAPERS_BATCH, taps=59)  # Too long for tensor cores.
    image, down, across = maps(3, TAPS, TAPS, layout="planar")
    operands = F.pad(image, [TAPS // 2] * 4), down, across
    yield {"kernel": "published design, one frame", **measured(published_sepconv, _filtered, operands, 1e-4)}


def _filtered(padded: Tensor, down: Tensor, across: Tensor) -> Tensor:
    from sepconv_lab.ops.separable import portable

    return portable.forward([padded], [down], [across], (0, 0), False, False)[0]


def other_kernels() -> Iterator[Result]:
    from sepconv_lab.ops import splat, splat_triton
    from sepconv_lab.ops.deformable import reference as deformable
    from sepconv_lab.ops.deformable import triton_kernels
    from sepconv_lab.ops.separable import portable
    from sepconv_lab.ops.separable.triton import direct

    def splat_gradients(image: Tensor, flow: Tensor, grad: Tensor) -> list[Tensor]:
        inputs = [each.cpu().requires_grad_() for each in (image, flow)]
        return [each.cuda() for each in torch.autograd.grad(splat.splat(*inputs), inputs, grad.cpu())]

    image, grad, flow, *taps = maps(3, 3, 2, *[4 if IS_TINY else 25] * 3)
    window = (*taps, "truncated", 1, -2, -2)
    others = {
        "window_gradient": (direct.window_gradient, portable.window_gradient, [*maps(TAPS, TAPS), grad]),
        "deform": (triton_kernels.forward, deformable.forward, [image, *window]),
        "deform, taps": (triton_kernels.tap_gradients, deformable.tap_gradients, [grad, image, *window]),
        "deform, image": (triton_kernels.image_gradient, deformable.image_gradient, [grad, image, *window]),
        # In 64ths of a pixel, so that float32 finds the same places.
        "splat": (splat_triton.forward, splat.splat, [image, flow := (flow * 256).round() / 64 - 2]),
        "splat, gradients": (splat_triton.gradients, splat_gradients, [image, flow, grad]),
    }
    for name, case in others.items():
        yield {"kernel": name, **measured(*case, FULL_PRECISION_ERROR)}


def trained(*overrides: str) -> Result:
    """Runs the real command on generated scenes. It is `ok` only if the model has learnt to beat blending."""
    from step_timer import StepTimer
    from training import random_vgg

    import sepconv_lab

    size = ["scale=day", "trainer.max_steps=900", "warm_up.steps=400"]
    if IS_TINY:
        size = ["scale=smoke", "trainer.max_steps=3", "batch_size=1", "crop=8", "workers=0", "benchmarks=[]"]
    settings = ["trainer.val_check_interval=900", "checkpoint_every=900", "validation_crops=1", "validation_frames=0"]
    settings += ["backend=triton", "trainer.accelerator=cuda", "wandb.mode=disabled", "fresh=true", random_vgg(".")]
    results = sepconv_lab.run(*size, *settings, "+trainer.callbacks._target_=step_timer.StepTimer", *overrides)
    gains = [scores["psnr"] - scores["blend"]["psnr"] for scores in results.get("benchmarks", {}).values()]
    found = {"settings": overrides, "step_ms": 1000 * StepTimer.seconds, "gain_over_blending": gains}
    return found | {"ok": all(gain > LEAST_GAIN for gain in gains)}


def training() -> Iterator[Result]:
    """Eager steps, and then graphs of the compiled network. With `true`, falling back on either is an error."""
    yield trained("+ablation=kernel_norm", "cuda_graph=false", "compile=false")
    for row in ("kernel_norm", "contextual"):
        yield trained(f"+ablation={row}", *([] if IS_TINY else ["cuda_graph=true", "compile=true"]))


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
PARTS = {operator: 120, other_kernels: 40, training: 420, scoring: 50, conversion: 80}
