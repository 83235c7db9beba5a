"""GPUs that are not there. Their tensors are CPU memory with a label, and mixing labels raises as CUDA does.

Only torch's lowest calls are replaced. Lightning, autocast, the gradient scaler and all of our code run as on a GPU.
"""

import collections
import contextlib
import functools
import inspect
from types import SimpleNamespace

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.separable import backends, library

CPU = torch.device("cpu")
_INDEXING = ("__getitem__", "__setitem__", "index_put_")  # Their indices may be on the CPU.
_ANY_DEVICES = ("copy_", "__set__", "_has_compatible_shallow_copy_type", "_foreach_copy_", "is_same_size")
_WAITING = (
    "item",
    "tolist",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
    "nonzero",
    "tensor",
    "new_tensor",
    "equal",
)


class Gpus(TorchFunctionMode):
    def __init__(self, count, capability):
        super().__init__()
        self.count, self.capability, self.current = count, capability, 0
        self.labels = {}  # By storage, so that views and `.data =` carry them.
        self.touched, self.operator_calls, self.convolution_dtypes = set(), [], set()
        self.waits = []  # The calls in which the host would have waited for a GPU.
        self.running_on = CPU  # Of the call in progress, inside which torch shows us nothing.

    def device_of(self, tensor):
        with torch._C.DisableTorchFunction():
            if tensor.device != CPU:
                return tensor.device
            return self.labels.get(StorageWeakRef(tensor.untyped_storage()), CPU)

    def label(self, value, device):
        with torch._C.DisableTorchFunction():
            for tensor in _tensors(value):
                self.labels[StorageWeakRef(tensor.untyped_storage())] = device
        self.touched.add(device.index)
        return value

    def resolve(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type == "cuda" and (device.index or 0) >= self.count:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return torch.device("cuda", self.current) if device.type == "cuda" and device.index is None else device

    def move(self, tensor, device, copy=False, **options):
        own, device = self.device_of(tensor), self.resolve(device)
        if (own.type, device.type) == ("cuda", "cpu") or (own.type != device.type and not self.is_asynchronous):
            self.waits.append(f"a copy to {device.type}")
        with self._running(device if device.type == "cuda" else own):
            moved = tensor.to(device if device.type == "meta" else CPU, **options | {"copy": copy or own != device})
        return self.label(moved, device) if device.type == "cuda" else moved

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        owner = getattr(getattr(function, "__self__", None), "__name__", "")
        if name == "__get__" and owner in ("device", "is_cuda", "is_cpu"):
            device = self.device_of(arguments[0])
            return device if owner == "device" else owner == f"is_{device.type}"
        self.is_asynchronous = options.get("non_blocking", False)
        if name in ("cpu", "cuda"):
            return self.move(arguments[0], name if [*arguments, None][1] is None else arguments[1])
        if name == "to":
            tensor, *wanted = arguments
            copy = options.pop("copy", False)
            if wanted and isinstance(wanted[0], torch.Tensor):
                return self.move(tensor, self.device_of(wanted[0]), copy, dtype=wanted[0].dtype)
            device, dtype, _, layout = torch._C._nn._parse_to(*wanted, **options)
            layout = layout or torch.preserve_format
            return self.move(
                tensor, device or self.device_of(tensor), copy, dtype=dtype or tensor.dtype, memory_format=layout
            )
        if name in ("_parse_to", "device"):
            return function(*arguments, **options)

        tensors = _tensors(arguments[:1] if name in _INDEXING else (arguments, options))
        tensors += _tensors(arguments[2:]) if name == "__setitem__" else []
        devices = [self.device_of(each) for each in tensors]
        gpus = {device for device in devices if device.type == "cuda"}
        on_cpu = any(device == CPU and each.ndim for device, each in zip(devices, tensors, strict=True))
        if name == "__getitem__" and on_cpu and any(self.device_of(each) != CPU for each in _tensors(arguments[1:])):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        if gpus and name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy")
        if name in _ANY_DEVICES:
            return function(*arguments, **options)
        if len(gpus) + on_cpu > 1 and name != "__setitem__":
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        device = next(iter(gpus), CPU)
        if options.get("device") is not None:
            device = self.resolve(options["device"])
            options["device"] = CPU if device.type == "cuda" else device
        if device.type == "cuda" and name in _WAITING:
            self.waits.append(name)
        with self._running(device):
            result = function(*arguments, **options)
        if name == "conv2d" and gpus:
            self.convolution_dtypes.add(result.dtype)
        if device.type == "cuda" and name in ("as_tensor", "asarray"):
            result = result.clone()
        return self.label(result, device) if device.type == "cuda" and _tensors(result) else result

    @contextlib.contextmanager
    def _running(self, device):
        before, self.running_on = self.running_on, device
        try:
            yield
        finally:
            self.running_on = before

    def load_backend(self, requested, device, dtype):
        """The operator's backend is called from inside torch, so its tensors are labelled again there."""
        if (device := self.running_on) == CPU:
            return backends.load_backend(requested, device, dtype)
        backend = backends.load_backend(requested, device, dtype)

        def on_gpu(name):
            def call(*arguments):
                self.operator_calls.append(backends.choose_backend(requested, "cuda", dtype))
                self.label(arguments, device)
                with self:
                    return getattr(backend, name)(*arguments)

            return call

        return SimpleNamespace(**{name: on_gpu(name) for name in ("forward", "kernel_gradients", "window_gradient")})


class Graph(TorchDispatchMode):
    """A CUDA graph. It replays the recorded operations on the recorded tensors, and none of the Python around them.

    As in a real capture, reading a value raises, and what the operations write in place is not written.
    """

    replays = 0

    def __init__(self):
        super().__init__()
        self.operations, self.overwritten = [], []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.__name__.startswith(("_local_scalar_dense", "nonzero", "equal")):
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        for schema, value in zip(function._schema.arguments, arguments, strict=False):
            if schema.alias_info and schema.alias_info.is_write:
                self.overwritten += [(tensor.detach(), tensor.clone()) for tensor in _tensors(value)]
        result = function(*arguments, **options or {})
        if not function.is_view and torch.Tag.inplace_view not in function.tags:
            self.operations.append(tree_map_only(torch.Tensor, torch.detach, (function, arguments, options, result)))
        return result

    @contextlib.contextmanager
    def capturing(self, **_):
        with self:
            yield
        with torch._C.DisableTorchFunction():
            for tensor, before in reversed(self.overwritten):
                tensor.data.copy_(before)

    def replay(self):
        Graph.replays += 1
        with torch._C.DisableTorchFunction(), torch.no_grad(), torch.autocast("cpu", enabled=False):
            for function, arguments, options, result in self.operations:
                found = function(*arguments, **options or {})
                for recorded, new in zip(_tensors(result), _tensors(found), strict=True):
                    recorded.data.copy_(new)


def _tensors(value):
    if isinstance(value, tuple | list | dict):
        return [tensor for each in (value.values() if isinstance(value, dict) else value) for tensor in _tensors(each)]
    return [value] if isinstance(value, torch.Tensor) else []


def _refuse_cpu_tensors_in_kernels(patch, gpus):
    """Triton's interpreter takes them, where a real launch does not."""
    try:
        from triton.runtime.interpreter import GridExecutor
    except ImportError:
        return
    run = inspect.unwrap(GridExecutor.__call__)  # Not an earlier mock's.

    @functools.wraps(run)
    def checked(executor, *arguments, **options):
        if any(gpus.device_of(each) == CPU for each in _tensors((arguments, options))):
            raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
        return run(executor, *arguments, **options)

    patch.setattr(GridExecutor, "__call__", checked)


@contextlib.contextmanager
def mock_gpus(patch, count=4, capability=(8, 6)):
    gpus, autocast = Gpus(count, capability), torch.autocast.__init__
    is_enabled, autocast_dtype = torch.is_autocast_enabled, torch.get_autocast_dtype

    def exchange(index):
        before, gpus.current = gpus.current, gpus.current if index < 0 else index
        return before

    def as_cpu(device_type):
        return "cpu" if device_type == "cuda" else device_type

    card = SimpleNamespace(name="Mock GPU", major=capability[0], minor=capability[1], total_memory=24 << 30)
    lowest = {
        "is_available": lambda: True,
        "device_count": lambda: count,
        "current_device": lambda: gpus.current,
        "set_device": lambda device: exchange(gpus.resolve(device).index),
        "_exchange_device": exchange,
        "_maybe_exchange_device": exchange,
        "get_device_properties": lambda device=None: card,
        "get_rng_state_all": list,
        "is_current_stream_capturing": lambda: False,
        "CUDAGraph": Graph,
        "graph": Graph.capturing,
        "stream": contextlib.nullcontext,
        "get_sync_debug_mode": lambda: 0,
        "set_sync_debug_mode": lambda mode: None,
        **dict.fromkeys(("Stream", "current_stream"), lambda: SimpleNamespace(wait_stream=lambda other: None)),
        **dict.fromkeys(("_lazy_init", "synchronize", "empty_cache", "set_rng_state_all"), lambda *_: None),
    }
    for name, replacement in lowest.items():
        patch.setattr(torch.cuda, name, replacement)
    patch.setattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: None, raising=False)
    patch.setattr(torch.accelerator, "is_available", lambda: False)  # Or a loader would pin real memory.
    patch.setattr(torch.accelerator, "current_accelerator", lambda *_, **__: None)
    patch.setattr(
        torch.autocast, "__init__", lambda self, device_type, *a, **k: autocast(self, as_cpu(device_type), *a, **k)
    )
    patch.setattr(torch, "is_autocast_enabled", lambda device_type="cuda": is_enabled(as_cpu(device_type)))
    patch.setattr(torch, "get_autocast_dtype", lambda device_type: autocast_dtype(as_cpu(device_type)))
    patch.setattr(Graph, "replays", 0)
    patch.setattr(library, "load_backend", gpus.load_backend)
    _refuse_cpu_tensors_in_kernels(patch, gpus)
    backends.choose_backend.cache_clear()
    triton_guard.forget()
    try:
        with gpus:
            yield gpus
    finally:
        backends.choose_backend.cache_clear()
        triton_guard.forget()


def skip_the_motion_probe(patch):
    """Its frames take Triton's interpreter minutes."""
    for module in ("finishing", "health"):
        patch.setattr(f"sepconv_lab.training.{module}.motion_gain", lambda *_: 9.0)


class Traffic(TorchDispatchMode):
    """Counts the calls that would launch work on a GPU, and the bytes of their operands and results.

    A Triton kernel is counted and not run: its portable form gives the values.
    """

    def __init__(self, gpus, patch):
        super().__init__()
        self.gpus, self.calls, self.bytes, self.is_paused = gpus, collections.Counter(), 0, False
        from sepconv_lab.ops import triton_common

        patch.setattr(triton_guard, "check_once", lambda *_, **__: None)
        patch.setattr(triton_guard, "guarded", self._guarded)
        patch.setattr(triton_common, "launch", lambda kernel, _, *operands, **__: self._count("Triton", operands))

    def _guarded(self, device, fast, fallback, insist=False):
        fast()
        self.is_paused = True
        try:
            return fallback()
        finally:
            self.is_paused = False

    def _count(self, name, operands):
        if not self.is_paused:
            self.calls[name] += 1
            with torch._C.DisableTorchFunction():
                self.bytes += sum(min(each.nbytes, each.untyped_storage().nbytes()) for each in _tensors(operands))

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        only_allocates = "empty" in function.__name__ or "_unsafe_view" in function.__name__
        if self.gpus.running_on.type == "cuda" and not (function.is_view or only_allocates):
            self._count(function.__name__, (arguments, result))
        return result
