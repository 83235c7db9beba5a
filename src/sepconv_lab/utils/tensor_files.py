"""Torch files, written atomically and read without running anything."""

import io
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


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # Through memory, so that a full disk is an OSError, not one of torch's assertions.
    torch.save(content, buffer)
    storage.write_bytes(path, buffer.getbuffer())


def read_tensors(path: Path) -> dict[str, Any]:
    """A torch file's dictionary. Nothing but tensors and plain values is ever unpickled."""
    if not path.is_file():
        raise InputError(f"no such file: {path}")
    with path.open("rb") as file:
        try:
            _check_archive(path)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About pickle protocols, on files that are then refused.
                content = _load(file, path.stat().st_size)
        except (InputError, MemoryError):
            raise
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
