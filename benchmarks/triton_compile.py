"""Compiles every configuration that can be launched, with no GPU, and counts from the binaries.

    python benchmarks/triton_compile.py [--targets sm_80 gfx942]

It prints each kernel's most registers, spilled bytes and instructions, over all its configurations. It exits with 1 if
a banded kernel has no tensor-core instruction, or if a kernel spills more than its budget.
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from common import TAPS, print_row
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction, mangle_type

from sepconv_lab.motion import alignment, triton_sampling
from sepconv_lab.ops import splat_triton
from sepconv_lab.ops.cellwise import triton_kernel
from sepconv_lab.ops.deformable import triton_kernels as deformable
from sepconv_lab.ops.separable.triton import colour, direct, features

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 89, 90)} | {
    "gfx942": GPUTarget("hip", "gfx942", 64)
}


_AMD_KEYS = "vgpr_count", "private_segment_fixed_size"
BANDED = "colour_forward", "colour_backward", "features_forward", "features_backward"
# Their registers are capped so that more tiles run at once, which on an H100 gains more than spilling costs.
SPILL_BUDGET = dict.fromkeys(BANDED, 512)


class Launch(NamedTuple):
    kernel: Any
    types: dict[str, str]
    aligned: tuple[str, ...]
    options: dict[str, Any]  # With the arguments that are constants.

    @property
    def label(self) -> str:
        return self.kernel.fn.__name__


class Binary(NamedTuple):
    registers: int
    spilled_bytes: int
    instructions: int
    has_tensor_cores: bool


def recorded(function: Any, *arguments: Any) -> list[Launch]:
    """Returns what the real code launches, given tensors with no storage, and specialised as Triton would."""
    found = []

    def record(kernel: Any, *values: Any, grid: Any, warmup: bool, **options: Any) -> None:
        types, aligned = {}, []
        for parameter, value in zip(kernel.params, values, strict=False):
            if parameter.do_not_specialize:
                types[parameter.name] = parameter.annotation
            elif parameter.is_constexpr or (isinstance(value, int) and value == 1):
                options[parameter.name] = value
            else:
                types[parameter.name] = mangle_type(value)
                if isinstance(value, torch.Tensor) or value % 16 == 0:
                    aligned.append(parameter.name)
        found.append(Launch(kernel, types, tuple(aligned), options))

    with mock.patch.object(JITFunction, "run", record):
        function(*arguments)
    return found


def maps(depth: int, dtype: torch.dtype = torch.float32, side: int = 64, planar: bool = False) -> torch.Tensor:
    made = torch.empty(1, side, side, depth, dtype=dtype, device="meta").permute(0, 3, 1, 2)
    return made.contiguous() if planar else made


def of_operator(module: Any, kernel: torch.Tensor) -> list[Launch]:
    side = kernel.shape[2]
    image = maps(64, side=side) if module is features else maps(3, side=side, planar=True)
    launches = recorded(module.forward, [image] * 2, [kernel] * 2, [kernel] * 2, (0, 0), True)
    return launches + recorded(module.kernel_gradients, image, kernel, kernel, (0, 0), image, maps(1, side=side))


def every_launch(has_tensor_cores: bool) -> Iterator[Launch]:
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        for taps in (TAPS, 101):  # The most that a thread holds, in two sizes of team.
            yield from of_operator(direct, maps(taps, dtype))
        yield from recorded(direct.window_gradient, maps(TAPS, dtype), maps(TAPS, dtype), maps(3))
        # Each window; and then tiles that the frame cuts, and planar kernels.
        kernels = [maps(taps, dtype) for taps in (9, 25, TAPS)] + [maps(TAPS, dtype, 61), maps(TAPS, dtype, 61, True)]
        for module, kernel in itertools.product((colour, features) if has_tensor_cores else (), kernels):
            yield from of_operator(module, kernel)
    image, taps = maps(3), (*[maps(25)] * 3, "bilinear", 1, 0, 0)
    yield from recorded(deformable.forward, image, *taps)
    for function in (deformable.tap_gradients, deformable.image_gradient):
        yield from recorded(function, image, image, *taps)
    yield from recorded(splat_triton.forward, image, maps(2))
    yield from recorded(splat_triton.gradients, image, maps(2), image)
    sources, fields, elapsed = (
        torch.empty(each, device="meta") for each in ((1, 1, 2, 76, 76, 4), (1, 2, 8, 32, 32), 2)
    )
    for offsets in (None, fields):
        given = sources, fields, elapsed, (0, 0), offsets
        yield from recorded(triton_sampling.compare, *given, fields)
        yield from (job for weights in (None, fields) for job in recorded(triton_sampling.sample, *given, 0.5, weights))
    # The longest of the cellwise functions.
    shapes = (7, 8), (2, 8), (4, 1), (2, 1), (6, 1), (2, 8)
    given = [torch.empty(1, *each, 32, 32, device="meta") for each in shapes]
    yield from recorded(triton_kernel.run, alignment._features_before_logs, given, shapes, (1, 95, 32, 32), False)


def compiled(job: Launch, target: GPUTarget) -> Binary:
    kernel, types, aligned, options = job
    constants = {name: value for name, value in options.items() if name in kernel.arg_names}
    unused = {*constants, "maxnreg"} if target.backend == "hip" else set(constants)
    hints = {(kernel.arg_names.index(name),): [["tt.divisibility", 16]] for name in aligned}
    signature = {name: types.get(name, "constexpr") for name in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants, hints)
    binary = triton.compile(source, target, {name: options[name] for name in options.keys() - unused}).asm
    if target.backend == "hip":
        text = binary["amdgcn"]
        registers, spilled = (int(re.search(rf"\.{key}:\s*(\d+)", text)[1]) for key in _AMD_KEYS)
        return Binary(registers, spilled, len(re.findall(r"(?m)^\s+[a-z]+_\w+", text)), "v_mfma" in text)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", path]
        text = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    registers, stack, local = (int(re.search(rf"{key}:(\d+)", text)[1]) for key in ("REG", "STACK", "LOCAL"))
    return Binary(registers, stack + local, len(re.findall(r"/\*[0-9a-f]{4,}\*/", text)), "mma" in binary["ptx"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    failed = False
    print_row(["Target", "Kernel", "Configurations", "Registers", "Spilled bytes", "Instructions"], heading=True)
    for name in parser.parse_args().targets:
        binaries = defaultdict(list)
        distinct = {repr((job.label, *job[1:])): job for job in every_launch(has_tensor_cores=name != "sm_75")}
        for job in distinct.values():
            binaries[job.label].append(compiled(job, TARGETS[name]))
        for label, results in binaries.items():
            registers, spilled, instructions, tensor_cores = zip(*results, strict=True)
            print_row([name, label, len(results), max(registers), max(spilled), max(instructions)])
            failed |= max(spilled) > SPILL_BUDGET.get(label, 0) or (label in BANDED and not all(tensor_cores))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
