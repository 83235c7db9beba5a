import contextlib
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import EXAMPLES, serving, vgg_state

from sepconv_lab.__main__ import main
from sepconv_lab.nn import component
from sepconv_lab.utils import source

# Set before anything imports Triton or W&B, and inherited by the commands that tests start.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["no_proxy"] = "127.0.0.1"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# No test may reach the user's account, or whatever W&B's monitor would ask about the machine.
for name in ("API_KEY", "PROJECT", "ENTITY", "NAME", "TAGS", "RUN_GROUP"):
    os.environ.pop(f"WANDB_{name}", None)
os.environ["WANDB_BASE_URL"] = os.environ["WANDB_X_STATS_COREWEAVE_METADATA_BASE_URL"] = "http://127.0.0.1:9"
os.environ["WANDB_X_DISABLE_STATS"] = "true"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # The workers already fill the cores.
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"lab", "ffmpeg"} & set(item.fixturenames) or item.path.name in ("test_migrations.py", "test_gpu.py"):
            item.add_marker("integration")


@pytest.fixture(scope="session", autouse=True)
def private_cache(request):
    with tempfile.TemporaryDirectory() as folder:
        # Compiled kernels are named by their source, so all workers and later runs can share them.
        with contextlib.suppress(AttributeError, OSError):
            Path(folder, "kernels-1").symlink_to(request.config.cache.mkdir("kernels"), target_is_directory=True)
        os.environ["SEPCONV_LAB_CACHE"] = folder
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            os.environ[name] = str(Path(folder, "wandb"))
        os.environ["NETRC"] = str(Path(folder, "netrc"))
        yield Path(folder)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def as_if_released():
    """In this process, work in progress counts as the release. `jobs/test_source.py` edits copies of the package."""
    source.package_edits().clear()


@pytest.fixture(autouse=True)
def same_start():
    torch.manual_seed(0)
    torch.backends.cuda.matmul.allow_tf32 = False


@pytest.fixture(scope="session")
def real_data():
    root = Path(os.environ.get("SEPCONV_LAB_DATA", "absent"))
    if not (root / "middlebury").is_dir():
        pytest.skip("set SEPCONV_LAB_DATA to a folder with the real benchmarks")
    return root.resolve()


@pytest.fixture
def server():
    with serving() as running:
        yield running


@pytest.fixture(scope="session")
def vgg_file(tmp_path_factory):
    torch.save(vgg_state(), path := tmp_path_factory.mktemp("vgg") / "vgg.pth")
    return path


@pytest.fixture
def lab(tmp_path, monkeypatch, capfd):
    """Runs the real command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SEPCONV_LAB_DATA", raising=False)
    handler = signal.getsignal(signal.SIGTERM)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with it ignored.

    def run(*arguments, status=0):
        capfd.readouterr()
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        assert code == status, out + err
        return SimpleNamespace(out=out, err=err)

    yield run
    signal.signal(signal.SIGTERM, handler)
    logging.getLogger("sepconv_lab").propagate = True


@pytest.fixture
def refused(lab):
    """Asserts that a command fails with one line of error and no traceback, and returns the line."""

    def run(*arguments):
        err = lab(*arguments, status=1).err
        (line,) = (line for line in err.splitlines() if "error: " in line)
        assert "Traceback" not in err
        assert err.rstrip().endswith(line)
        return line

    return run


@pytest.fixture
def smoke(lab, vgg_file):
    """A quick experiment. W&B is off unless a test turns it on."""
    base = ["scale=smoke", f"vgg_weights={vgg_file}", "wandb.mode=disabled"]
    return lambda *arguments, **options: lab(*base, *arguments, **options)


@pytest.fixture
def own(tmp_path, monkeypatch):
    """Writes a user's files, as the next process would find them, and returns the flag that names their folder."""
    folder = tmp_path / "mine"
    shutil.copytree(EXAMPLES, folder, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each != str(EXAMPLES)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in {path.stem for path in folder.iterdir() if path.suffix == ".py"}:
            sys.modules.pop(name, None)
            for key in [key for key in component._defined if key.startswith(f"{name}.")]:
                del component._defined[key]

    def write(files=None):
        for name, text in (files or {}).items():
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            (folder / name).write_text(textwrap.dedent(text).lstrip("\n"))
        forget()
        return f"--config-dir={folder}"

    yield write
    forget()


@pytest.fixture(scope="session")
def ffmpeg():
    """The FFmpeg program: a writer and reader that shares no code path with the package's own."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        pytest.skip("needs the ffmpeg and ffprobe programs")
    return lambda *arguments, **options: subprocess.check_output(
        ["ffmpeg", "-v", "error", "-y", *map(str, arguments)], **options
    )


@pytest.fixture
def at_step(monkeypatch):
    """Calls a function once, during a given step."""
    from sepconv_lab.training.module import SepConvModule

    actions, real = {}, SepConvModule.training_step

    def training_step(self, batch):
        result = real(self, batch)
        if not self.trainer.loggers:  # The trial of a user's components.
            return result
        return actions.pop(self.global_step + 1, lambda _: None)(result) or result

    monkeypatch.setattr(SepConvModule, "training_step", training_step)
    return actions


@pytest.fixture
def triton_launches(monkeypatch, caplog):
    """On a CPU the interpreter serves. No kernel may have failed its check, or its fallback would pass for it."""
    from sepconv_lab.ops import triton_guard

    triton_common = pytest.importorskip("sepconv_lab.ops.triton_common")
    found, launch = [], triton_common.launch
    if not torch.cuda.is_available():
        monkeypatch.setattr(triton_guard, "serves", lambda *tensors: tensors[0].dtype == torch.float32)
    monkeypatch.setattr(
        triton_common, "launch", lambda kernel, *a, **k: found.append(kernel) or launch(kernel, *a, **k)
    )
    triton_guard.forget()
    yield found
    assert found
    assert not [each for each in caplog.get_records("call") if "failed" in each.message]
