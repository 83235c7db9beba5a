"""Compile every configuration that the Triton dispatch can choose, with no GPU, and inspect the binaries.

    python benchmarks/triton_compile.py [--targets sm_80 gfx942] [--quick]

Exits with 1 if a kernel spills registers on sm_80 or later, or a tile kernel has no tensor-core instruction.
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

from sepconv_lab.ops.separable.triton import launch

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 89, 90)} | {
    "gfx942": GPUTarget("hip", "gfx942", 64)
}
Launch = tuple[Any, dict[str, Any], dict[str, Any]]  # The kernel, its argument types, and its options.


def type_of(argument: Any) -> Any:
    return mangle_type(argument) if isinstance(argument, torch.Tensor) else "i64"


def dispatched(tensor_cores: bool, quick: bool) -> list[Launch]:
    """Drive the real dispatch with storage-free tensors, and record each distinct launch."""
    launches: dict[str, Launch] = {}

    def record(kernel: Any, _covered: torch.Tensor, *arguments: Any, **options: Any) -> None:
        types = dict(zip(kernel.arg_names, map(type_of, arguments), strict=False))
        launches[repr((kernel.fn, types, options))] = kernel, types, options

    single, halves = torch.float32, (torch.bfloat16, torch.float16)
    dtypes = [(single, single), *((image, half) for half in halves for image in (single, half))]
    both = (False, True)
    cases = itertools.product(dtypes, (3, 64), (5, 21, 51), (1, 2), both, both)
    if quick:
        cases = itertools.product(dtypes[:1], (3, 64), (51,), (2,), (True,), (False,))
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    with mock.patch.object(launch, "launch", record), mock.patch.object(launch, "has_tensor_cores") as capable:
        capable.return_value = tensor_cores
        for (image_dtype, kernel_dtype), channels, taps, frames, normalize, kahan in cases:
            image = torch.empty(1, channels, 64, 64, dtype=image_dtype, device="meta")
            kernel = torch.empty(1, taps, 64, 64, dtype=kernel_dtype, device="meta")
            grads = launch.forward([image] * frames, [kernel] * frames, [kernel] * frames, (0, 0), normalize, kahan)
            launch.kernel_gradients(image, kernel, kernel, (0, 0), *grads)
            launch.window_gradient(kernel, kernel, grads[0])
    return list(launches.values())


def inspect_binary(job: Launch, target: GPUTarget) -> tuple[int, int, bool]:
    """Registers per thread, spilled bytes per thread, and whether the code uses tensor cores."""
    kernel, types, options = job
    if target.backend == "hip":  # The dispatch passes this to NVIDIA's compiler only.
        options = {name: value for name, value in options.items() if name != "maxnreg"}
    constants = {name: value for name, value in options.items() if name in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
    binary = triton.compile(source, target, {name: options[name] for name in options.keys() - constants.keys()}).asm
    if target.backend == "hip":
        text = binary["amdgcn"]
        registers, spilled = (
            re.search(rf"\.{key}:\s*(\d+)", text) for key in ("vgpr_count", "private_segment_fixed_size")
        )
        return int(registers[1]), int(spilled[1]), "v_mfma" in text
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary["cubin"])
        text = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", *(["-sass"] if "mma" in binary["ptx"] else []), path],
            text=True,
            stderr=subprocess.DEVNULL,
        )
    registers, stack, local = (int(re.search(rf"{key}:(\d+)", text)[1]) for key in ("REG", "STACK", "LOCAL"))
    return registers, stack + local, bool(re.search(r"\bHG?MMA\b", text))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="only what float32 training at K=51 launches")
    arguments = parser.parse_args()
    failed = False
    print("| Target | Kernel | Configurations | Most registers | Spilled bytes | Tensor cores |\n" + "| --- " * 6 + "|")
    for name in arguments.targets:
        found = defaultdict(list)
        for job in dispatched(name != "sm_75", arguments.quick):
            label = f"{job[0].fn.__module__.rpartition('.')[2]}.{job[0].fn.__name__}"
            found[label].append(inspect_binary(job, TARGETS[name]))
        for label, results in found.items():
            registers, spilled, tensor_cores = zip(*results, strict=True)
            print(
                f"| {name} | {label} | {len(results)} | {max(registers)} | {max(spilled)} | {all(tensor_cores)} |",
                flush=True,
            )
            failed |= max(spilled) > 0 and name not in ("sm_75", "gfx942")
            failed |= label.startswith("tile") and not all(tensor_cores)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
