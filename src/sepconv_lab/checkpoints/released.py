"""Other people's released files: finding one by its name, and taking its tensors under our keys."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.nn.component import defined, find
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.tensor_files import read_tensors

logger = logging.getLogger(__name__)


def architectures() -> Iterator[type[Architecture]]:
    """Yields the paper's first, so that its files open where the others' dependencies are not installed."""
    papers = find(Architecture, "sepconv")
    yield from filter(None, [papers])
    yield from (architecture for architecture in defined(Architecture) if architecture is not papers)


def find_release(name: str) -> Release | None:
    return next((cls.releases[name] for cls in architectures() if name in vars(cls).get("releases", {})), None)


def releases() -> dict[str, Release]:
    return {name: release for each in defined(Architecture) for name, release in vars(each).get("releases", {}).items()}


def kept_path(name: str) -> Path:
    """A file, or for a release of several a folder."""
    folder = storage.cache_root() / "weights-1" / name
    return folder if folder.is_dir() else folder.with_name(f"{name}.pth")


def how_to_get(name: str, cache: str | None = None) -> str:
    """`cache` stands for the cache's folder, in text that goes to other people."""
    if (release := releases()[name]).url:
        return f"method={name} downloads it"
    path = Path(cache, kept_path(name).relative_to(storage.cache_root())) if cache else kept_path(name)
    return release.directions.format(file=path, folder=path.with_name(name))


def fetch_release(name: str) -> Path:
    release, path = find_release(name), kept_path(name)
    assert release is not None
    if not (path.exists() or release.url):
        raise InputError(f"{name} has no direct download: {how_to_get(name)}")
    if release.url and not path.exists():
        from sepconv_lab.utils.fetch import download

        # The authors publish no checksums, so the check is that the file reads as plain tensors.
        download(release.url, path, check=read_tensors)
    return path


def show_terms(architecture: type[Architecture]) -> None:
    for release in list(architecture.releases.values())[:1]:
        logger.info("Weights of %s", release.terms)


def take_weights(
    title: str, model_config: ModelConfig, state: Mapping[str, Tensor], renames: Sequence[tuple[str, str]]
) -> tuple[ModelConfig, dict[str, Tensor]]:
    """`renames` are patterns that turn our keys into theirs, in order. Their other tensors are left."""
    with torch.device("meta"):
        wanted = model_config.build().state_dict()
    weights, missing = {}, []
    for key, empty in wanted.items():
        theirs = key
        for pattern, replacement in renames:
            theirs = re.sub(pattern, replacement, theirs)
        if key.endswith("num_batches_tracked"):
            weights[key] = torch.zeros((), dtype=torch.int64)
        elif theirs not in state:
            missing.append(theirs)
        elif state[theirs].shape != empty.shape:
            raise InputError(
                f"it looks like {title}, but {theirs} is {list(state[theirs].shape)}, not {list(empty.shape)}"
            )
        else:
            weights[key] = state[theirs]
    if missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        raise InputError(f"it looks like {title}, but lacks {', '.join(missing[:3])}{more}")
    return model_config, weights
