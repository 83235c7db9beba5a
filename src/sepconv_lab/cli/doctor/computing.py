"""Checks that compute. Each takes a device's name."""

import dataclasses
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.cli.doctor.findings import REPORT_IT, Finding
from sepconv_lab.inference import devices
from sepconv_lab.ops import sepconv
from sepconv_lab.ops.precision import tf32
from sepconv_lab.ops.separable.backends import obstacle_to
from sepconv_lab.utils.errors import InputError, describe

_TAPS, _TOLERANCE = 51, 2e-5


def hardware(name: str) -> Iterator[Finding]:
    yield Finding(
        "cpu", f"{devices.processor_name()}, torch {torch.__version__} on {torch.get_num_threads()} thread(s)"
    )
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        yield Finding(
            f"cuda:{index}", f"{card.name}, compute {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        )
    if not torch.cuda.is_available() and shutil.which("nvidia-smi"):
        remedy = (
            "update the driver, check CUDA_VISIBLE_DEVICES, or install the torch that pytorch.org gives for your CUDA"
        )
        yield Finding(
            "cuda", f"there is an NVIDIA driver, but torch (CUDA {torch.version.cuda}) sees no GPU", "note", remedy
        )
    device = devices.choose_device(name)
    yield Finding("chosen", str(device))
    precisions = ["float32"]
    precisions += ["tf32"] if device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0) else []
    precisions += ["bfloat16"] if devices.has_bfloat16(device) else []
    precisions += ["float16"] if device.type != "cpu" else []
    yield Finding(
        "precisions", f"{', '.join(precisions)} in hardware; auto is {devices.choose_precision('auto', device)}"
    )


def _error(backend: str, device: torch.device, channels: int) -> float:
    """The worst of the result and all three gradients, against float64 code that no backend shares."""
    generator = torch.Generator().manual_seed(0)
    shapes = [(1, channels, 2 + _TAPS, 18 + _TAPS), (1, _TAPS, 3, 19), (1, _TAPS, 3, 19), (1, channels, 3, 19)]
    *values, grad = (torch.randn(shape, generator=generator) for shape in shapes)
    exact = [each.double().requires_grad_() for each in values]
    expected = torch.einsum("bcyxij,biyx,bjyx->bcyx", exact[0].unfold(2, _TAPS, 1).unfold(3, _TAPS, 1), *exact[1:])
    ours = [each.to(device).requires_grad_() for each in values]
    found = sepconv(ours[0], ours[1], ours[2], backend)
    results = [found, *torch.autograd.grad(found, ours, grad.to(device))]
    pairs = zip(results, [expected, *torch.autograd.grad(expected, exact, grad.double())], strict=True)
    return (
        torch.stack([(a.detach().cpu() - b.detach()).abs().max() / b.detach().abs().max() for a, b in pairs])
        .max()
        .item()
    )


def _milliseconds(function: Callable[[], Tensor]) -> float:
    """The best of a few calls after the first, which compiles. Reading a value waits for a GPU."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 10 and sum(times[1:]) < 0.3):
        started = time.perf_counter()
        function()[0, 0, 0, 0].item()
        times.append(time.perf_counter() - started)
    return 1000 * min(times[1:])


def _operands(device: torch.device) -> list[Tensor]:
    side = 128 if device.type == "cpu" else 512
    image = torch.rand(1, 3, side, side, device=device)
    kernel = torch.rand(1, side, side, _TAPS, device=device).permute(0, 3, 1, 2)  # Channels-last, as from a network.
    return [F.pad(image, [_TAPS // 2] * 4), kernel, kernel.clone()]


def _backend(backend: str, device: torch.device, operands: list[Tensor]) -> Finding:
    # Only Triton has a fallback.
    level = "note" if backend == "triton" else "problem"
    if obstacle := obstacle_to(backend, device.type, torch.float32):
        return Finding(backend, obstacle, level, "until then the portable backend is used, which is slower")  # type: ignore[arg-type]
    try:
        error = _error(backend, device, min(operands[0].shape[1], 8))
    except InputError as failure:
        cause, _, remedy = describe(failure).rpartition("): ")
        return Finding(backend, f"{cause})", level, f"{remedy}. Until then, auto falls back by itself")  # type: ignore[arg-type]
    if not error <= _TOLERANCE:
        return Finding(backend, f"is wrong by {error:.0e} of the largest value", "problem", REPORT_IT)
    taken = _milliseconds(lambda: sepconv(operands[0], operands[1], operands[2], backend))
    side = operands[1].shape[2]
    return Finding(backend, f"within {error:.0e} of float64; {taken:.2f} ms at {side}x{side} on {device}")


def backends(name: str) -> Iterator[Finding]:
    device = devices.choose_device(name)
    operands = _operands(device)
    with tf32(False):
        if device.type == "cuda":
            yield (triton := _backend("triton", device, operands))
            if triton.level == "ok":
                yield _published_design(operands)
                features = [operands[0][:, :1].repeat(1, 64, 1, 1), *operands[1:]]  # These take the tensor cores.
                yield dataclasses.replace(_backend("triton", device, features), topic="64 channels")
        yield _backend("cpu", torch.device("cpu"), _operands(torch.device("cpu")))
        for backend in ("portable", "reference"):
            yield _backend(backend, device, operands)


def _published_design(operands: list[Tensor]) -> Finding:
    from sepconv_lab.ops.separable.triton.published_design import published_sepconv

    planar = [each.contiguous() for each in operands]  # It reads no other layout.
    theirs = _milliseconds(lambda: published_sepconv(*planar))
    ours = _milliseconds(lambda: sepconv(operands[0], operands[1], operands[2], "triton"))
    text = f"{theirs:.2f} ms; ours is {theirs / ours:.1f} times as fast"
    return Finding("published design", text)


def training(name: str) -> Iterator[Finding]:
    from sepconv_lab.architectures.sepconv import SepConv
    from sepconv_lab.training import SepConvModule, TripletDataModule
    from sepconv_lab.training.resume import check_finite
    from sepconv_lab.training.soap import Soap
    from sepconv_lab.training.trainer import LIGHTNING_PRECISIONS, make_trainer, quietly

    device = devices.choose_device(name)
    if device.type == "xpu":
        yield Finding("xpu", "Lightning cannot train on it", "note", "training takes the CPU, and interpolate the GPU")
        device = torch.device("cpu")
    arguments = {"accelerator": device.type, "devices": [device.index] if device.type == "cuda" else 1, "max_steps": 2}
    for precision in dict.fromkeys(devices.choose_precision(each, device) for each in ("float32", "auto")):
        module = SepConvModule(SepConv(width=2, kernel_size=5, improved=True), optimizer=Soap)
        with quietly():
            trainer = make_trainer(arguments, precision=LIGHTNING_PRECISIONS[precision])
            trainer.fit(module, TripletDataModule(crop=16, batch_size=2, validation_crops=0))
        check_finite(module, 2)
        yield Finding(precision, f"a small model took two steps on {device}")


def interpolating(name: str) -> Iterator[Finding]:
    from sepconv_lab.convert.api import interpolate_file
    from sepconv_lab.media.images import Picture, write_picture
    from sepconv_lab.media.video import decode_rgb

    y, x = np.mgrid[:64, :72]
    scene = np.stack([128 + 60 * np.sin(x / period) + 60 * np.cos(y / period + x / 9) for period in (2, 3, 5)], 2)
    first, truth, last = (scene[:, shift : shift + 64].astype(np.uint8) for shift in (0, 2, 4))
    with tempfile.TemporaryDirectory() as folder:
        images, video = [Path(folder, f"{number}.png") for number in range(2)], Path(folder, "out.mp4")
        for path, pixels in zip(images, (first, last), strict=True):
            write_picture(path, Picture(pixels))
        interpolate_file(images, video, device=name, quality=0)
        made = list(decode_rgb(video))[1]
    error, blending = (np.abs(each - truth.astype(float)).mean() for each in (made, first / 2 + last / 2))
    text = f"made an MP4 of a pan, whose new frame is off by {error:.1f} levels; blending is off by {blending:.1f}"
    yield (
        Finding("built-in model", text)
        if error < blending / 2
        else Finding("built-in model", text, "problem", REPORT_IT)
    )
