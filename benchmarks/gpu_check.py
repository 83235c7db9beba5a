"""Checks and times everything that needs a GPU, and writes one JSON file. Please send it to us.

    python benchmarks/gpu_check.py [-o gpu-check.json] [kernels] [tests] [training] [conversion]

`kernels` needs only torch, Triton and numpy, with src/ on PYTHONPATH. Without a GPU, each part runs at a tiny size,
in Triton's interpreter where it uses Triton, and no time means anything.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

HAS_GPU = torch.cuda.is_available()
DEVICE, ROOT = torch.device("cuda" if HAS_GPU else "cpu"), Path(__file__).parents[1]
BATCH, SIDE, TAPS = (16, 128, 51) if HAS_GPU else (1, 4, 3)


def maps(*depths: int, dtype: torch.dtype = torch.float32) -> list[Tensor]:
    return [torch.rand(BATCH, SIDE, SIDE, each, device=DEVICE).permute(0, 3, 1, 2).to(dtype) for each in depths]


def first_in_float64(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(first_in_float64, value))
    return value[:1].double() if isinstance(value, Tensor) else value


def measured(
    fast: Callable[..., Any], truth: Callable[..., Any], arguments: Sequence[Any], most: float
) -> dict[str, Any]:
    """The error is of the first sample, as a share of its largest value."""
    import triton.testing

    results = fast(*arguments), truth(*map(first_in_float64, arguments))
    pairs = zip(*([each] if isinstance(each, Tensor) else each for each in results), strict=True)
    error = torch.stack([(found[:1] - wanted).abs().max() / wanted.abs().max() for found, wanted in pairs]).max().item()
    taken = triton.testing.do_bench(lambda: fast(*arguments), return_mode="median") if HAS_GPU else None
    return {"error": error, "ms": taken, "ok": error <= most}


def kernels() -> Iterator[dict[str, Any]]:
    from sepconv_lab.ops import splat, splat_triton
    from sepconv_lab.ops.deformable import reference as deformable
    from sepconv_lab.ops.deformable import triton_kernels
    from sepconv_lab.ops.precision import tf32
    from sepconv_lab.ops.separable import portable
    from sepconv_lab.ops.separable.triton import configurations, launch
    from sepconv_lab.ops.separable.triton.published_design import published_sepconv

    truths = {"forward": lambda *x: portable.forward(*x, False), "kernel_gradients": portable.kernel_gradients}
    for channels, precision in (
        (3, "float32"),
        (3, "bfloat16"),
        *((64, each) for each in ("float32", "tf32", "bfloat16", "float16")),
    ):
        (image, grad, grad_sum), origin = maps(channels, channels, 1), (-(TAPS // 2),) * 2
        down, across = maps(TAPS, TAPS, dtype=getattr(torch, precision, torch.float32))
        about = {"channels": channels, "precision": precision}
        arguments = {
            "forward": ([image], [down], [across], origin, False),
            "kernel_gradients": (image, down, across, origin, grad, grad_sum),
        }
        with tf32(precision == "tf32"):
            for name, truth in truths.items():
                for options in configurations.candidates(name, image, down)[: None if HAS_GPU else 1]:
                    most = 2**-6 if configurations.is_tile(options) and precision != "float32" else 2e-5
                    fast = functools.partial(getattr(launch, name), options)
                    yield {"kernel": name, **about, "options": options, **measured(fast, truth, arguments[name], most)}
        if precision == "float32":
            padded = torch.nn.functional.pad(image, [TAPS // 2] * 4)
            planar = [each.contiguous() for each in (padded, down, across)]
            found = measured(
                published_sepconv,
                lambda *x: portable.forward(*([each] for each in x), (0, 0), False, False)[0],
                planar,
                1e-4,
            )
            yield {"kernel": "published design", **about, **found}
    image, grad, flow, *taps = maps(3, 3, 2, *[25 if HAS_GPU else 4] * 3)
    window = (*taps, "truncated", 1, -2, -2)
    others = {
        "window_gradient": (launch.window_gradient, portable.window_gradient, [*maps(TAPS, TAPS), grad]),
        "deform": (triton_kernels.forward, deformable.forward, [image, *window]),
        "deform, taps": (triton_kernels.tap_gradients, deformable.tap_gradients, [grad, image, *window]),
        "deform, image": (triton_kernels.image_gradient, deformable.image_gradient, [grad, image, *window]),
        # In 64ths of a pixel, so that float32 finds the same places.
        "splat": (splat_triton.forward, splat.splat, [image, flow := (flow * 256).round() / 64 - 2]),
        "splat, gradients": (
            splat_triton.gradients,
            lambda a, b, c: torch.func.vjp(splat.splat, a, b)[1](c),
            [image, flow, grad],
        ),
    }
    for name, case in others.items():
        yield {"kernel": name, **measured(*case, 2e-5)}


def command(*words: object) -> dict[str, Any]:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, words)], cwd=ROOT, capture_output=True, text=True, check=False)
    output = (done.stderr + done.stdout).replace(str(Path.home()), "~").splitlines()[-15:]
    return {"seconds": time.perf_counter() - started, "ok": done.returncode == 0, "output": output}


def tests() -> Iterator[dict[str, Any]]:
    chosen = "triton or tile or direct or tensor_cores" if HAS_GPU else "triton and empty_batch"
    yield command(
        "-m",
        "pytest",
        "-q",
        "tests/ops/test_sepconv.py",
        "tests/ops/test_triton_sampling.py",
        "tests/ops/test_cellwise.py",
        "tests/motion/test_sampling.py",
        "-k",
        chosen,
    )


def training() -> Iterator[dict[str, Any]]:
    """Its rows are `kernel_norm` and `contextual`."""
    yield command("benchmarks/training.py", "--device", DEVICE, "scale=paper" if HAS_GPU else "scale=smoke")


def conversion() -> Iterator[dict[str, Any]]:
    from data_scaling import small_clip

    size, frames = ("1920x1080", 8) if HAS_GPU else ("64x48", 2)
    with tempfile.TemporaryDirectory() as folder:
        small_clip(clip := Path(folder, "clip.mp4"))
        for model in ("swift", "crisp")[: 1 + HAS_GPU]:
            flags = "--size", size, "--frames", frames, "--device", DEVICE
            yield {"model": model, "size": size, **command("benchmarks/interpolate.py", "speed", model, clip, *flags)}


PARTS = {each.__name__: each for each in (kernels, tests, training, conversion)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-check.json"))
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}: choose from {', '.join(PARTS)}")
    if not HAS_GPU:
        os.environ["TRITON_INTERPRET"] = "1"
    import triton

    from sepconv_lab.utils.storage import write_bytes

    gpu = torch.cuda.get_device_name() if HAS_GPU else None
    report = {"format": 1, "gpu": gpu, "torch": torch.__version__, "triton": triton.__version__, "ok": True}
    for part in chosen.parts or PARTS:
        report[part] = []
        try:
            for result in PARTS[part]():
                print(part, json.dumps(result), flush=True)
                report[part].append(result)
        except Exception as error:  # The other parts still have something to say.
            print(part, "failed:", repr(error), flush=True)
            report[part].append({"ok": False, "failure": repr(error)})
        report["ok"] &= all(each["ok"] for each in report[part])
        write_bytes(chosen.output, json.dumps(report, indent=1).encode())
    sys.exit(0 if report["ok"] else f"some checks failed: see {chosen.output}")
