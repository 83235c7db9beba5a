"""Torch's format from before 1.6, in which the authors released their weights. Torch 2.16 no longer reads it safely.

It is five pickles (a mark, a version, the system, the content, the storages' keys), and then each storage's length
and bytes. No name in such a file is ever imported: the few that a state dictionary needs mean our own functions.
"""

import pickle
from collections import OrderedDict
from typing import Any, BinaryIO

import torch
from torch import Tensor

MARK = pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2)
_STORAGES = {
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "HalfStorage": torch.float16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}


class _TensorsOnly(pickle.Unpickler):
    def __init__(self, file: BinaryIO, room: int) -> None:
        super().__init__(file, encoding="utf-8")
        self.storages: dict[str, Tensor] = {}
        self.room = room

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if module in ("torch", "torch.cuda") and name in _STORAGES:
            return _STORAGES[name]
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda values, offset, size, stride, *_: values.as_strided(
                size, stride, values.storage_offset() + offset
            )
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda values, *_: values
        raise pickle.UnpicklingError(f"{module}.{name} is not part of a tensor")

    def persistent_load(self, identity: Any) -> Tensor:
        _, dtype, key, _, count, view = identity
        if key not in self.storages:
            self.room -= int(count) * dtype.itemsize
            if self.room < 0:
                raise pickle.UnpicklingError("the tensors are larger than the file")
            self.storages[key] = torch.empty(count, dtype=dtype)
        return self.storages[key] if view is None else self.storages[key].narrow(0, view[1], view[2])


def read(file: BinaryIO, size: int) -> Any:
    """From the start of a file of so many bytes."""
    for _ in range(3):
        _TensorsOnly(file, 0).load()
    reader = _TensorsOnly(file, size)
    content, keys = reader.load(), _TensorsOnly(file, 0).load()
    if sorted(keys) != sorted(reader.storages):
        raise pickle.UnpicklingError("a tensor has no values")
    for values in (reader.storages[key] for key in keys):
        count, data = int.from_bytes(file.read(8), "little"), bytearray(file.read(values.nbytes))
        if (count, len(data)) != (len(values), values.nbytes):
            raise pickle.UnpicklingError("a tensor is cut short")
        if data:
            values.copy_(torch.frombuffer(data, dtype=values.dtype))
    return content
