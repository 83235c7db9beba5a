"""Compiles kernels, keeps their machine code on disk, and runs them on torch's threads."""

import contextlib
import ctypes
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from sepconv_lab.ops.compiler.emitter import Emitter
from sepconv_lab.ops.compiler.processor import Processor, VectorVariant
from sepconv_lab.utils import storage
from sepconv_lab.utils.openmp import parallel_entry

Kernel = Callable[[Emitter, Any], None]

_CACHE_FORMAT = 1
_HUGE_PAGE = 2 << 20
_MOST_KEPT_SCRATCH = 16 << 20
_PLAIN = (Tensor, torch.nn.Parameter)
_llvm_lock = threading.Lock()
_per_thread = threading.local()


@functools.cache
def host_processor() -> Processor:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the processor's name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def target_machine(processor: Processor) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    return target.create_target_machine(cpu=processor.name, features=processor.features, opt=3, jit=True)


def build_module(kernel: Kernel, variant: VectorVariant, machine: Any) -> tuple[Any, int]:
    """The kernel as an LLVM module, and the bytes of scratch memory that each thread needs."""
    emit = Emitter(variant.lanes, variant.itemsize)
    emit.module.triple, emit.module.data_layout = machine.triple, str(machine.target_data)
    kernel(emit, variant)
    module = llvm.parse_assembly(emit.finish())
    module.verify()
    _tidy(module, machine)
    return module, emit.scratch_floats * variant.itemsize


def _tidy(module: Any, machine: Any) -> None:
    """Runs only tidying passes, since unrolling and hoisting would spill the accumulators."""
    if llvm.llvm_version_info[0] < 20:  # Before llvmlite 0.45. An older Numba, such as Colab's, insists on that.
        passes = llvm.create_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_cfg_simplification_pass()
        passes.add_loop_rotate_pass()
        passes.add_instruction_combining_pass()
        passes.add_cfg_simplification_pass()
        passes.run(module)
        return
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))


@functools.cache
def _source_digest() -> str:
    """Of every package that kernels are written in."""
    package = Path(__file__).parents[2]
    folders = package / "ops", package / "motion", package / "architectures"
    return storage.file_digest(*sorted(path for folder in folders for path in folder.rglob("*.py")))


def _machine_code(kernel: Kernel, variant: VectorVariant, machine: Any) -> tuple[bytes, int]:
    key = storage.digest([kernel.__name__, repr(variant), _source_digest(), llvmlite.__version__])
    path = storage.cache_root() / f"kernels-{_CACHE_FORMAT}" / f"{key[:32]}.bin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()  # A checksum, the scratch size, then an object file.
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[40:], int.from_bytes(stored[32:40], "little")
    module, scratch_bytes = build_module(kernel, variant, machine)
    code = machine.emit_object(module)
    content = scratch_bytes.to_bytes(8, "little") + code
    with contextlib.suppress(OSError):  # A read-only cache only costs the next start a compilation.
        storage.write_bytes(path, hashlib.sha256(content).digest() + content)
    return code, scratch_bytes


@dataclass(frozen=True)
class _Compiled:
    engine: Any  # Owns the memory that `function` points into.
    function: Any
    scratch_bytes: int


@functools.cache
def _compile(kernel: Kernel, variant: VectorVariant) -> _Compiled:
    with _llvm_lock:
        machine = target_machine(variant.processor)
        code, scratch_bytes = _machine_code(kernel, variant, machine)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("kernel"))
    return _Compiled(engine, function, scratch_bytes)


def empty(shape: Sequence[int], dtype: torch.dtype, channels_last: bool = False) -> Tensor:
    """NumPy asks for huge pages and torch does not; faulting in small ones can outlast the arithmetic."""
    size = math.prod(shape) * dtype.itemsize
    layout = torch.channels_last if channels_last else torch.contiguous_format
    if size < _HUGE_PAGE:
        return torch.empty(shape, dtype=dtype, device="cpu", memory_format=layout)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)  # Room to start and end on whole pages.
    aligned = torch.from_numpy(memory[-memory.ctypes.data % _HUGE_PAGE :][:size].view(f"f{dtype.itemsize}"))
    strides = torch.empty(shape, device="meta", memory_format=layout).stride()
    return aligned.set_(aligned.untyped_storage(), 0, shape, strides)


class Flat(NamedTuple):
    """A dense tensor, passed as its address alone."""

    tensor: Tensor


def _scratch(size: int) -> tuple[Tensor, int]:
    """Memory and its address. A calling thread keeps a modest amount, since most launches are short."""
    kept = getattr(_per_thread, "scratch", None)
    if kept is not None and size <= kept[0]:
        return kept[1:]
    memory = torch.empty(size, dtype=torch.uint8, device="cpu")
    if size <= _MOST_KEPT_SCRATCH:
        _per_thread.scratch = size, memory, memory.data_ptr()
    return memory, memory.data_ptr()


def run(kernel: Kernel, variant: VectorVariant, arguments: Sequence[int | Tensor | Flat]) -> None:
    """Compiled code trusts what it is given, so anything but plain memory of its own float type stops here."""
    if torch._C._is_tracing():  # Sizes are tensors then, and the trace would not see what the kernel writes.
        raise TypeError("a compiled kernel cannot be traced")
    compiled, threads = _compile(kernel, variant), torch.get_num_threads()
    _memory, address = _scratch(threads * compiled.scratch_bytes)
    words, dtype = [0, 0, address, compiled.scratch_bytes], torch.float32 if variant.itemsize == 4 else torch.float64
    for argument in arguments:
        if isinstance(argument, int):
            words.append(argument)
            continue
        tensor, strides = (argument.tensor, ()) if isinstance(argument, Flat) else (argument, argument.stride())
        is_plain = type(tensor) in _PLAIN and tensor.is_cpu and tensor.dtype is dtype
        if not is_plain or (tensor is argument and len(strides) != 4):
            raise TypeError(
                f"a compiled kernel takes plain 4-D CPU tensors of {dtype}, not a {type(tensor).__name__} "
                f"of shape {tuple(tensor.shape)} and {tensor.dtype} on {tensor.device}"
            )
        words += (tensor.data_ptr(), *strides)
    packed = (ctypes.c_int64 * len(words))(*words)
    if threads == 1:  # As in a DataLoader worker, where OpenMP would hang after the fork.
        compiled.function(packed)
    elif parallel := parallel_entry():  # Or torch's idle threads would spin on the cores that we need.
        parallel(compiled.function, packed, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(compiled.function, [packed] * threads))
