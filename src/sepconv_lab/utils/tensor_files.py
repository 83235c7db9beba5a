"""Torch and safetensors files, written atomically and read without running anything."""

import hashlib
import io
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from sepconv_lab.utils import old_torch_files, storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_CHECKPOINT_BYTES

FORMAT = 2
HEADER_KEY = "sepconv_lab"
_DIGEST_KEY = "sepconv_lab_sha256"
PREFIX = "model."  # The LightningModule's name for the model.


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # Through memory, so that a full disk is an OSError, not one of torch's assertions.
    torch.save(content, buffer)
    storage.write_bytes(path, buffer.getbuffer())


def write_safetensors(path: Path, header: dict[str, Any], weights: dict[str, torch.Tensor]) -> None:
    from safetensors.torch import save

    # The format has neither strides nor tensors that share their memory.
    plain = {key: weight.clone(memory_format=torch.contiguous_format) for key, weight in weights.items()}
    text = json.dumps(header)
    storage.write_bytes(path, save(plain, {"format": "pt", HEADER_KEY: text, _DIGEST_KEY: _digest(text, plain)}))


def _digest(header: str, weights: dict[str, torch.Tensor]) -> str:
    """The format has no checksum of its own."""
    state = hashlib.sha256(header.encode())
    for key, weight in sorted(weights.items()):
        state.update(f"{key} {weight.dtype} {list(weight.shape)}".encode())
        state.update(weight.flatten().view(torch.uint8).numpy().data)
    return state.hexdigest()


def _read_safetensors(path: Path) -> dict[str, Any]:
    """Ours is returned as our torch file would be."""
    from safetensors import safe_open

    with safe_open(path, "pt") as file:
        weights = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118  # It is no dictionary.
        metadata = file.metadata() or {}
    header = metadata.get(HEADER_KEY)
    if _DIGEST_KEY in metadata and metadata[_DIGEST_KEY] != _digest(header or "", weights):
        raise InputError(f"{path} is damaged: its digest does not match")
    if header is None:
        return weights
    return {HEADER_KEY: json.loads(header), "state_dict": {PREFIX + key: weight for key, weight in weights.items()}}


def read_tensors(path: Path) -> dict[str, Any]:
    """A torch file's dictionary. Nothing but tensors and plain values is ever unpickled."""
    if not path.is_file():
        raise InputError(f"no such file: {path}")
    with path.open("rb") as file:
        try:
            _check_archive(path)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About pickle protocols, on files that are then refused.
                # By its content: an earlier release wrote torch files under any name, and the Hub's cache has none.
                is_safetensors = file.read(9)[8:] == b"{"
                file.seek(0)
                content = _read_safetensors(path) if is_safetensors else _load(file, path.stat().st_size)
        except (InputError, MemoryError):
            raise
        except ModuleNotFoundError as error:
            raise InputError(f"{path} needs the package {error.name}, which is not installed") from error
        except Exception as error:  # Arbitrary bytes fail in arbitrary ways.
            raise InputError(f"{path} is not a checkpoint: it is damaged, or holds more than tensors") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a checkpoint: it holds a {type(content).__name__}")
    if isinstance(content.get(HEADER_KEY), dict):
        storage.check_format(path, content[HEADER_KEY].get("format", 0), FORMAT)
    return content


def _load(file: BinaryIO, size: int) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        file.seek(0)
        if file.read(len(old_torch_files.MARK)) != old_torch_files.MARK:
            raise
    file.seek(0)
    return old_torch_files.read(file, size)


def _check_archive(path: Path) -> None:
    size = path.stat().st_size
    if size <= MAX_CHECKPOINT_BYTES and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            # torch.load does not check the sums, so a flipped bit would become a wrong weight.
            if size <= MAX_CHECKPOINT_BYTES and archive.testzip() is not None:
                raise InputError(f"{path} is damaged: its checksum does not match")
    if size > MAX_CHECKPOINT_BYTES:
        raise InputError(f"{path} unpacks to {size / 2**30:.1f} GiB, past the limit of {MAX_CHECKPOINT_BYTES >> 30}")
