"""Compiles every configuration that can be launched, with no GPU, and counts from the binaries.

    python benchmarks/triton_compile.py [--targets sm_80 gfx942] [--quick]

The first table is for float32 at K=51: the instructions that are executed for one pixel of one frame, summed over
threads. Each loop counts by its number of trips, and no branch is taken to skip anything. The second table has the
memory sectors that the colour kernels touch, and the third the registers.
It exits with 1 if a kernel spills, or a tile kernel has no tensor-core instruction.
"""

import argparse
import itertools
import math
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
from sepconv_lab.ops.separable.triton import configurations, launch

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 89, 90)} | {
    "gfx942": GPUTarget("hip", "gfx942", 64)
}


class Launch(NamedTuple):
    kernel: Any
    types: dict[str, str]
    options: dict[str, Any]

    @property
    def label(self) -> str:
        module, name = self.kernel.fn.__module__.rpartition(".")[2], self.kernel.fn.__name__
        return f"{module}.{name}" if module in ("direct", "tile") else name


class Binary(NamedTuple):
    registers: int
    spilled_bytes: int
    has_tensor_cores: bool
    instructions: list[tuple[int, str]]  # With their addresses. NVIDIA's alone.


def recorded(function: Any, *arguments: Any) -> list[Launch]:
    """What the real code launches, given tensors with no storage."""
    found = []

    def record(kernel: Any, *values: Any, grid: Any, warmup: bool, **options: Any) -> None:
        types = {
            each.name: mangle_type(value) if isinstance(value, torch.Tensor) else each.annotation
            for each, value in zip(kernel.params, values, strict=False)
        }
        found.append(Launch(kernel, types, options))

    with mock.patch.object(JITFunction, "run", record):
        function(*arguments)
    return found


def maps(depth: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return torch.empty(1, 64, 64, depth, dtype=dtype, device="meta").permute(0, 3, 1, 2)


def of_operator(name: str, channels: int, taps: int, dtype: torch.dtype, precision: str) -> list[list[Launch]]:
    """For one frame, under each candidate."""
    torch.backends.cuda.matmul.fp32_precision = precision
    image, kernel = maps(channels), maps(taps, dtype)
    arguments = {
        "forward": ([image], [kernel], [kernel], (0, 0), True),
        "kernel_gradients": (image, kernel, kernel, (0, 0), image, maps(1)),
    }
    found = configurations.candidates(name, image, kernel)
    return [recorded(getattr(launch, name), options, *arguments[name]) for options in found]


def every_launch() -> Iterator[Launch]:
    kinds = [(torch.float32, "ieee"), (torch.float32, "tf32"), (torch.bfloat16, "ieee"), (torch.float16, "ieee")]
    # The most taps that a thread of `direct` holds, in two sizes of team, and both of `tile`'s windows.
    sizes = (3, TAPS), (3, 101), (8, 21), (8, TAPS)
    for name, (channels, taps), kind in itertools.product(("forward", "kernel_gradients"), sizes, kinds):
        yield from (job for jobs in of_operator(name, channels, taps, *kind) for job in jobs)
        yield from recorded(launch.window_gradient, maps(taps, kind[0]), maps(taps, kind[0]), maps(3))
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


def compiled(job: Launch, target: GPUTarget, disassemble: bool = False) -> Binary:
    kernel, types, options = job
    constants = {name: value for name, value in options.items() if name in kernel.arg_names}
    unused = {*constants, *["maxnreg"] * (target.backend == "hip")}
    # torch aligns its tensors, and Triton specialises on that.
    aligned = {(n,): [["tt.divisibility", 16]] for n, each in enumerate(types.values()) if each.startswith("*")}
    source = triton.compiler.ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants, aligned)
    binary = triton.compile(source, target, {name: options[name] for name in options.keys() - unused}).asm
    if target.backend == "hip":
        keys = "vgpr_count", "private_segment_fixed_size"
        registers, spilled = (int(re.search(rf"\.{key}:\s*(\d+)", binary["amdgcn"])[1]) for key in keys)
        return Binary(registers, spilled, "v_mfma" in binary["amdgcn"], [])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", *["-sass"] * disassemble, path]
        text = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    registers, stack, local = (int(re.search(rf"{key}:(\d+)", text)[1]) for key in ("REG", "STACK", "LOCAL"))
    lines = [(int(place, 16), each) for place, each in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+\s+)?(.*?);", text)]
    return Binary(registers, stack + local, "mma" in binary["ptx"], lines)


def executed(job: Launch, binary: Binary) -> tuple[float, list[str]]:
    """Instructions for each pixel, and those of the hottest loop."""
    jumps = [(re.search(r"BRA.*0x([0-9a-f]+)", text), place) for place, text in binary.instructions]
    loops = [range(int(jump[1], 16), place + 1) for jump, place in jumps if jump and int(jump[1], 16) < place]
    products = [place for place, text in binary.instructions if text.startswith(("FFMA", "HMMA", "HGMMA"))]
    hottest = max(loops, key=lambda loop: sum(each in loop for each in products) / len(loop))
    nest = sorted((each for each in loops if hottest.start in each), key=len)
    if "WINDOW" in job.options:
        trips, pixels = [TAPS + 7], 64
    else:
        rows = TAPS + job.options["ROWS"] - 1
        groups = math.ceil(rows / 8)
        trips = [rows / groups, groups] if job.label.endswith("forward") else [rows]
        pixels = job.options["ROWS"] * job.options["COLUMNS"]
    counts = dict(zip(nest, trips, strict=True))
    counts |= {each: math.ceil(TAPS / job.options["TEAM"]) for each in loops if each not in nest}  # They sum the taps.
    total = sum(math.prod(counts[each] for each in loops if place in each) for place, _ in binary.instructions)
    inside = [text for place, text in binary.instructions if place in nest[0]]
    return total * 32 * job.options["num_warps"] / pixels, inside


def count(targets: list[str]) -> list[Binary]:
    heading = [
        "Target",
        "Channels",
        "Products",
        "Kernel",
        "Instructions",
        "Hottest loop",
        "FFMA in it",
        "Spilled bytes",
    ]
    print_row(heading, heading=True)
    kinds, found = ((3, "ieee", "float32"), (64, "tf32", "TF32"), (64, "ieee", "3 x TF32")), []
    for target, (channels, precision, products), name in itertools.product(
        targets, kinds, ("forward", "kernel_gradients")
    ):
        jobs = of_operator(name, channels, TAPS, torch.float32, precision)[0]
        jobs = [each for each in jobs if each.label.endswith(name)]
        found.append(binary := compiled(jobs[0], TARGETS[target], disassemble=True))
        total, loop = executed(jobs[0], binary)
        share = sum(each.startswith("FFMA") for each in loop) / len(loop)
        cells = f"{total * len(jobs):,.0f}", len(loop), f"{share:.0%}", binary.spilled_bytes
        print_row([target, channels, products, jobs[0].label, *cells])
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="leave out the third table")
    arguments = parser.parse_args()
    counted = count([each for each in arguments.targets if each in ("sm_80", "sm_90")])
    failed = any(each.spilled_bytes for each in counted)
    print(flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name("triton_sectors.py")], check=True)  # It interprets.
    if arguments.quick:
        return int(failed)
    print()
    print_row(["Target", "Kernel", "Configurations", "Most registers", "Spilled bytes", "Tensor cores"], heading=True)
    for name in arguments.targets:
        found = defaultdict(list)
        with mock.patch.object(configurations, "architecture", return_value=name):
            for job in {repr((each.label, *each[1:])): each for each in every_launch()}.values():
                found[job.label].append(binary := compiled(job, TARGETS[name]))
                if binary.spilled_bytes:
                    print(
                        f"{name}: {job.label} spills with {job.types.get('vertical')}, {job.options}", file=sys.stderr
                    )
        for label, results in found.items():
            registers, spilled, tensor_cores, _ = zip(*results, strict=True)
            print_row([name, label, len(results), max(registers), max(spilled), all(tensor_cores)])
            failed |= max(spilled) > 0
            failed |= label.startswith("tile") and label != "tile.split_image" and not all(tensor_cores)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
