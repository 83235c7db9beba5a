"""Reading and writing checkpoints. docs/formats.md describes them."""

import dataclasses
import io
import logging
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from sepconv_lab import storage
from sepconv_lab.architectures.motion_prior.estimators import Estimator, patches
from sepconv_lab.architectures.sepconv.released import URLS, convert_released
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.limits import MAX_CHECKPOINT_BYTES
from sepconv_lab.models import old_torch_files
from sepconv_lab.models.interpolator import Interpolator
from sepconv_lab.models.settings import ModelSettings

FORMAT = 1
HEADER_KEY = "sepconv_lab"
MODEL_FILE = "model.ckpt"
DEFAULT_MODEL = "compact"  # The one inside the package.
_PREFIX = "model."  # The LightningModule's name for the interpolator.


def header(settings: ModelSettings) -> dict[str, Any]:
    return {"format": FORMAT, "model": dataclasses.asdict(settings)}


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # Through memory, so that a full disk is an OSError, not one of torch's assertions.
    torch.save(content, buffer)
    storage.write_bytes(path, buffer.getbuffer())


def save_model(path: Path, model: Interpolator) -> None:
    weights = {_PREFIX + key: value.cpu() for key, value in model.state_dict().items()}
    write_tensors(path, {HEADER_KEY: header(model.settings), "state_dict": weights})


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


def model_file(path: str | os.PathLike[str]) -> Path:
    """The checkpoint that a path means: itself, a run folder's finished model, or a model by name."""
    path = Path(path).expanduser()
    if (name := str(path)) == DEFAULT_MODEL and not (path.is_file() or (path / MODEL_FILE).exists()):
        return Path(__file__).with_name(f"{DEFAULT_MODEL}.ckpt")
    if name in URLS and not path.exists():
        from sepconv_lab.fetch import download

        logging.getLogger(__name__).info("%s is by Simon Niklaus and co-authors, for non-commercial use only", name)
        # The authors publish no checksums, so the check is that the file reads as plain tensors.
        return download(URLS[name], storage.cache_root() / "weights-1" / f"{name}.pth", check=read_tensors)
    if path.is_dir() and not (path / MODEL_FILE).exists():
        raise InputError(f"{path} holds no {MODEL_FILE}: it is not the folder of a finished run")
    return path / MODEL_FILE if path.is_dir() else path


def load_model(
    path: str | os.PathLike[str],
    backend: str = "auto",
    delayed_padding: bool | None = None,
    estimator: Estimator | None = None,
) -> Interpolator:
    path = model_file(path)
    content = read_tensors(path)
    try:
        if HEADER_KEY in content:
            settings = ModelSettings(**content[HEADER_KEY]["model"])
            weights = {key.removeprefix(_PREFIX): value for key, value in content["state_dict"].items()}
        elif released := convert_released(content):
            settings, weights = released
        else:
            raise InputError(f"{path} is not a checkpoint of sepconv-lab, SepConv or SepConv++: its keys are unknown")
        if settings.motion_prior and settings.estimator != "patches" and estimator is None:
            raise InputError(
                f"{path} was trained with the motion estimator {settings.estimator[:200]!r}, and a checkpoint "
                "never runs code: give it as estimator=, to the experiment or to sepconv_lab.load"
            )
        if delayed_padding is not None:
            settings = dataclasses.replace(settings, delayed_padding=delayed_padding)
        with torch.device("meta"):  # No memory for sizes that the weights may not bear out, and no random numbers.
            model = Interpolator(settings, backend, "random", estimator or patches)
        model.load_state_dict(weights, assign=True)
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        cause = (
            str(error).strip().splitlines()[-1].strip()[:200] if isinstance(error, RuntimeError) else first_line(error)
        )
        raise InputError(f"{path} does not fit its network: {cause}") from error
    return model.to(torch.float32, memory_format=torch.channels_last).eval().requires_grad_(False)  # type: ignore[call-overload]
