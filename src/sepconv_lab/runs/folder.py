"""A run's folder and the files in it. docs/formats.md describes them."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

FORMAT = 1

# In dB, on the pans of `evaluation.plateau`. The best filter that ignores motion gains under 2, and one that follows
# it 8 or more.
LEAST_MOTION_GAIN = 4.0
# In dB, from the best validation to the last. Of some 300 published runs, all but three end within 0.5 of their best.
LARGEST_FALL = 0.75


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def model(self) -> Path:
        return self.path / "model.ckpt"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def code(self) -> Path:
        """Copies of the user's files, which nothing imports from here unless a command names this folder."""
        return self.path / "code"

    @property
    def log(self) -> Path:
        return self.path / "log.txt"

    @property
    def record(self) -> Path:
        return self.path / "run.json"

    @property
    def curves(self) -> Path:
        return self.path / "curves.json"

    @property
    def status(self) -> Path:
        return self.path / "status.json"

    @property
    def saved_step(self) -> int:
        """That of its newest checkpoint."""
        return max(
            (int(each.stem[5:]) for each in self.checkpoints.glob("step-*.ckpt") if each.stem[5:].isdecimal()),
            default=0,
        )

    @property
    def damaged(self) -> Path:
        return self.path / "damaged_samples"

    def results(self, size: int = 1, reduction: str = "mean") -> Path:
        """Each ensemble has a file of its own, so that none overwrites another's scores."""
        return (
            self.path / "results.json"
            if size == 1
            else self.path / "ensembles" / f"{size}-{reduction}" / "results.json"
        )

    def validation_psnr(self) -> float | None:
        return validation_psnr(read(self.curves))

    def all_results(self) -> list[Path]:
        return [
            path for path in (self.results(), *sorted(self.path.glob("ensembles/*/results.json"))) if path.is_file()
        ]


def final_validation(curves: dict[str, Any]) -> dict[str, Any]:
    """The finished model's scores, and the `set` that they are on. Or else the last point that has some."""
    if curves.get("validation"):
        return curves["validation"]
    for point in reversed(curves.get("points", [])):
        if any(key.startswith("validation/") for key in point):
            return point
    return {}


def ranking_psnr(scores: Mapping[str, Any]) -> Any:
    """What searches rank by: that of whole frames where there are some, or else that of crops, or else None."""
    return scores.get("validation/frame_psnr", scores.get("validation/psnr"))


def validation_psnr(curves: dict[str, Any]) -> float | None:
    return ranking_psnr(final_validation(curves))


def is_plateaued(curves: dict[str, Any]) -> bool:
    """Whether the finished training was left at the average of the frames."""
    return curves.get("motion_gain", LEAST_MOTION_GAIN) < LEAST_MOTION_GAIN


def fall_from_best(points: Sequence[Mapping[str, float]]) -> tuple[float, float]:
    """Returns the dB by which the last validation is below the best since the curriculum, and the step of that best."""
    start = max((point["step"] for point in points if point.get("train/motion_curriculum")), default=-1)
    scores = {}
    for point in points:
        if point["step"] > start and ranking_psnr(point) is not None:
            scores[point["step"]] = ranking_psnr(point)
    if not scores:
        return 0.0, 0
    best_step = max(scores, key=scores.__getitem__)
    return scores[best_step] - scores[max(scores)], best_step


def came_apart(curves: dict[str, Any]) -> bool:
    """Whether the finished model is far worse than it has been. With `keep_best`, it never is."""
    return "best_step" not in curves and fall_from_best(curves.get("points", []))[0] > LARGEST_FALL


def find_folder(root: Path, run_id: str, name: str) -> RunFolder:
    """The one of that exact name, or else one that holds the run: a checkpoint has many names, and users rename."""
    exact = RunFolder(root / f"{name}-{run_id}")
    if exact.path.exists():
        return exact
    if by_hash := min(root.glob(f"*-{run_id}"), default=None):
        return RunFolder(by_hash)
    for folder, record in records(root):
        if run_id in (record.get("id"), *record.get("also", ()), *record.get("same_as", ())):
            return folder
    return exact


def records(root: Path) -> Iterator[tuple[RunFolder, dict[str, Any]]]:
    for path in sorted(root.glob("*/run.json")):
        with contextlib.suppress(InputError, OSError):
            status = path.stat()
            yield RunFolder(path.parent), _read_once(path.absolute(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=1 << 14)  # Each job of a sweep looks through all runs.
def _read_once(path: Path, *_version: int) -> dict[str, Any]:
    return read(path)


def read(path: Path) -> dict[str, Any]:
    """One of a run's JSON files, or nothing if it has not been written yet."""
    return storage.read_json(path, FORMAT) if path.is_file() else {}


def write(path: Path, content: dict[str, Any]) -> None:
    storage.write_json(path, {"format": FORMAT, **content})
