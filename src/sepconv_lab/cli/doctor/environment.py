"""Checks of everything but arithmetic: libraries, folders, codecs, W&B and data."""

import platform
import shutil
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from sepconv_lab.cli.doctor.findings import Finding
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, describe

_LIBRARIES = ("torch", "pytorch-lightning", "hydra-core", "llvmlite", "wandb", "torchmetrics", "av", "numpy", "pillow")
_EXTRAS = {"hydra-joblib-launcher": "joblib", "hydra-submitit-launcher": "slurm", "onnxruntime": "export"}
_CODECS = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
    "ffv1": "ffv1",
    "gif": "gif",
}
_LITTLE_ROOM = 2e9


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def versions() -> Iterator[Finding]:
    yield Finding(
        "sepconv-lab", f"{_version('sepconv-lab')}, on Python {platform.python_version()}, {platform.platform()}"
    )
    found = {name: _version(name) for name in (*_LIBRARIES, "triton", "triton-windows", *_EXTRAS)}
    yield Finding("libraries", ", ".join(f"{name} {version}" for name, version in found.items() if version))
    for name in _LIBRARIES:
        if not found[name]:
            yield Finding(name, "is not installed", "problem", f"pip install {name}")
    if extras := [extra for name, extra in _EXTRAS.items() if not found[name]]:
        yield Finding(
            "extras",
            f"not installed: {', '.join(extras)}",
            "note",
            f"if you need them: pip install '.[{','.join(extras)}]'",
        )


def _room(topic: str, folder: Path, remedy: str) -> Finding:
    existing = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        return Finding(topic, f"{folder} cannot be written: {error.strerror}", "note", remedy)
    free = shutil.disk_usage(existing).free
    text = f"{folder}, with {free / 1e9:.0f} GB free"
    return Finding(topic, text, "note", remedy) if free < _LITTLE_ROOM else Finding(topic, text)


def caches() -> Iterator[Finding]:
    root = storage.cache_root()
    yield _room("cache", root, "set SEPCONV_LAB_CACHE to another folder: training on clips, and downloads, need it")
    for folder in sorted(path for path in root.glob("*") if path.is_dir()):
        yield Finding(
            "",
            f"{folder.name}: {sum(file.stat().st_size for file in folder.rglob('*') if file.is_file()) / 1e6:,.0f} MB",
        )
    yield _room("runs", Path("runs"), "work in another folder, or give run_root=")


def codecs() -> Iterator[Finding]:
    import av

    yield Finding("FFmpeg", av.ffmpeg_version_info)
    missing = [name for name, encoder in _CODECS.items() if encoder not in av.codecs_available]
    yield Finding("encoders", ", ".join(name for name in _CODECS if name not in missing))
    if missing:
        remedy = "PyAV's own wheels have them: pip install --force-reinstall --only-binary av av"
        yield Finding("encoders", f"missing: {', '.join(missing)}", "problem" if "h264" in missing else "note", remedy)


def tracking() -> Iterator[Finding]:
    from sepconv_lab.runs.tracking import account

    request = account.Request()
    with account.using_wandb():
        mode, settings = request.known_mode, account.settings()
        mode = settings.mode if mode == "auto" and settings.mode != "online" else mode
        if mode in ("offline", "dryrun", "disabled"):
            login = "logged in" if account.is_logged_in() else "not logged in"
            yield Finding(
                "runs",
                f"{mode} by your settings; {login}",
                "note",
                "to change that: unset WANDB_MODE, or run `wandb online`",
            )
        elif obstacle := account.obstacle_to_going_online():
            remedy = (
                "run `wandb login`"
                if "logged in" in obstacle
                else "check the connection, WANDB_BASE_URL and WANDB_API_KEY"
            )
            yield Finding("runs", f"stay offline, in each run's folder, because {obstacle}", "note", remedy)
        else:
            try:
                place = f"{account.entity_of(request)}/{account.project_of(request)}"
            except Exception as error:  # The client raises its transport's errors as they come.
                yield Finding("login", f"was refused: {describe(error)}", "note", "run `wandb login --relogin`")
            else:
                yield Finding("runs", f"go to {place} on {settings.base_url}")


def data_sets(root: Path) -> Iterator[Finding]:
    from sepconv_lab.data.benchmarks.catalogue import open_benchmark

    yield Finding("data root", f"{root}{'' if root.is_dir() else ', which does not exist'}; generated scenes need none")
    absent = []
    for name, benchmark in {
        "middlebury": "middlebury",
        "ucf101": "ucf101",
        "vimeo90k": "vimeo90k",
        "xiph": "xiph_2k",
    }.items():
        try:
            found = open_benchmark(benchmark, root)
        except InputError:
            absent.append(name)
            continue
        text = f"{len(found.samples)} of {found.published_count} test samples"
        is_whole = len(found.samples) == found.published_count
        yield (
            Finding(name, text)
            if is_whole
            else Finding(name, text, "note", "move its folder away, and download it again")
        )
    for name, path in {"vimeo90k": root / "vimeo_triplet" / "tri_trainlist.txt", "videos": root / "clips"}.items():
        if path.exists():
            yield Finding(f"data={name}", str(path))
    if absent:
        yield Finding(
            "not found", ", ".join(absent), "note", "set SEPCONV_LAB_DATA, or run `sepconv-lab download NAME`"
        )
