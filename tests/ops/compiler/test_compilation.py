"""The compiled code itself: other processors and GPUs, the cache, and threads."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from sepconv_lab.ops import sepconv
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.processor import Processor
from sepconv_lab.ops.separable.cpu.backward_kernels import kernel_gradients_kernel
from sepconv_lab.ops.separable.cpu.forward_kernel import forward_kernel
from sepconv_lab.ops.separable.cpu.variant import Variant

PROCESSORS = {
    "avx512": Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx,+avx2,+fma,+avx512f"),
    "avx2": Processor("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma"),
    "arm": Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"),
}


def with_gradients(backend="cpu", layout=torch.contiguous_format):
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3, 47, 60), (2, 11, 37, 50), (2, 11, 37, 50)]
    tensors = [torch.randn(shape, generator=generator).to(memory_format=layout).requires_grad_() for shape in shapes]
    out = sepconv(*tensors, backend)
    return [out.detach(), *torch.autograd.grad(out.sum(), tensors)]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_90", pytest.param("gfx942", marks=pytest.mark.thorough)])
def test_triton_compiles_for_gpus_within_its_registers(target):
    triton = pytest.importorskip("triton")
    script = Path(__file__).parents[3] / "benchmarks" / "triton_compile.py"
    done = subprocess.run([sys.executable, script, "--targets", target], capture_output=True, text=True)
    assert len(re.findall(r"\| (?:direct|colour|features)_", done.stdout)) == 6, done.stdout + done.stderr
    if triton.__version__.startswith(("3.7.", "3.8.", "3.9.")):  # Registers are counted for these versions.
        assert done.returncode == 0, done.stdout


def test_the_gpu_benchmarks_yardstick_is_right():
    pytest.importorskip("triton")
    from sepconv_lab.ops.separable.triton.published_design import published_sepconv as published

    device = "cuda" if torch.cuda.is_available() else "cpu"
    operands = [torch.rand(shape, device=device) for shape in [(2, 3, 7, 8), (2, 3, 5, 6), (2, 3, 5, 6)]]
    torch.testing.assert_close(published(*operands), sepconv(*operands, "reference"))


@pytest.mark.parametrize("name", PROCESSORS)
@pytest.mark.parametrize(
    ("kernel", "channels"), [(forward_kernel, 3), (kernel_gradients_kernel, 3), (kernel_gradients_kernel, 64)]
)
def test_hot_loops_stay_in_vector_registers(name, kernel, channels):
    variant = Variant(PROCESSORS[name], 4, 51, channels)
    machine = runtime.target_machine(variant.processor)
    assembly = machine.emit_assembly(runtime.build_module(kernel, variant, machine)[0])
    loops = re.findall(r"(?m)^(\.LBB\d+_\d+):\n((?:\t.*\n)+?)(?=\t(?:j\w+|b\.\w+|cbnz\t\w+,)\s\1\n)", assembly)
    multiply_add = {"avx512": r"vfmadd.*zmm", "avx2": r"vfmadd.*ymm", "arm": r"fmla.*\.4s"}[name]
    hottest = max((body for _, body in loops), key=lambda body: len(re.findall(multiply_add, body)))
    assert len(re.findall(multiply_add, hottest)) >= variant.rows * variant.group
    assert not re.search(r"%rsp|\[sp", hottest)


@pytest.mark.parametrize("features", ["+avx,+avx2,+fma", "+sse2"])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_narrower_vectors_give_the_same_result(monkeypatch, features, layout):
    host = runtime.host_processor()
    if not host.has("avx2"):
        pytest.skip("needs an x86 processor with AVX2")
    monkeypatch.setattr(runtime, "host_processor", lambda: Processor(host.triple, "x86-64", features))
    torch.testing.assert_close(with_gradients("cpu", layout), with_gradients("reference", layout), atol=1e-4, rtol=1e-5)


def test_threads_change_no_bit(monkeypatch, threads):
    threads(1)
    alone = with_gradients()
    threads(3)
    torch.testing.assert_close(with_gradients(), alone, atol=0, rtol=0)
    monkeypatch.setattr(runtime, "parallel_entry", lambda: None)
    torch.testing.assert_close(with_gradients(), alone, atol=0, rtol=0)


def _in_worker(_batch):
    return with_gradients()[0]


def test_safe_in_and_beside_loader_workers(threads):
    threads(2)
    expected = with_gradients()[0]
    for found in torch.utils.data.DataLoader(range(2), num_workers=1, collate_fn=_in_worker, timeout=120):
        assert torch.equal(found, expected)
        assert torch.equal(with_gradients()[0], expected)


def test_the_cache_is_used_and_survives_damage(monkeypatch, tmp_path):
    monkeypatch.setenv("SEPCONV_LAB_CACHE", str(tmp_path))
    builds, build = [], runtime.build_module
    monkeypatch.setattr(runtime, "build_module", lambda *arguments: builds.append(1) or build(*arguments))

    def fresh_start():
        runtime._compile.cache_clear()
        return sepconv(torch.ones(1, 1, 3, 3), torch.ones(1, 3, 1, 1), torch.ones(1, 3, 1, 1)).item()

    assert (fresh_start(), fresh_start(), len(builds)) == (9, 9, 1)
    (entry,) = tmp_path.rglob("*.bin")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert (fresh_start(), len(builds)) == (9, 2)
