"""A few layers of one of torchvision's ImageNet networks, which are not worth a dependency on it."""

import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock
from torch import Tensor

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.fetch import download
from sepconv_lab.utils.tensor_files import read_tensors, write_tensors


@dataclass(frozen=True, eq=False)
class Layers:
    what: str  # For messages.
    key: str  # The config's, for a file of the user's own.
    url: str  # Its name ends in the start of its SHA-256.
    kept_as: str
    shapes: dict[str, tuple[int, ...]]

    def load(self, path: Path | None) -> dict[str, Tensor]:
        """From torchvision's file, whole or cut. With no path, that is downloaded once."""
        path = path or self._downloaded()
        changed = path.stat().st_mtime_ns if path.is_file() else 0
        return {key: value.clone() for key, value in _read(self, path.resolve(), str(path), changed).items()}

    def _downloaded(self) -> Path:
        kept = storage.cache_root() / "weights-1" / self.kept_as
        kept.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(kept.with_suffix(".lock")):
            if not kept.is_file():
                try:
                    whole = download(self.url, kept.with_suffix(".whole"), check=self._check_download)
                except InputError as error:
                    raise InputError(f"pass {self.key}=PATH to a file with {self.what} ({error})") from error
                write_tensors(kept, self.load(whole))
                whole.unlink()
        return kept

    def _check_download(self, path: Path) -> None:
        if not storage.file_digest(path).startswith(Path(self.url).stem.rpartition("-")[2]):
            raise InputError("its checksum is wrong")


@functools.lru_cache(maxsize=2)  # A sweep asks once for each job, and a whole VGG is 550 MB.
def _read(layers: Layers, _resolved: Path, path: str, _changed: int) -> dict[str, Tensor]:
    state = {str(key).removeprefix("features."): value for key, value in read_tensors(Path(path)).items()}
    fits = all(getattr(state.get(key), "shape", None) == shape for key, shape in layers.shapes.items())
    if "1.running_mean" in state or not fits:
        raise InputError(f"{path} does not hold {layers.what}")
    return {key: state[key].float().clone() for key in layers.shapes}


def weights_digest(weights: dict[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(each.contiguous().numpy().tobytes() for each in weights.values())).hexdigest()
