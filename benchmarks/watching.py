"""What logging costs a training, and how near `dry_run=true` comes to a real one.

python benchmarks/watching.py [logging] [preview] [KEY=VALUE ...]

A whole run's time varies by more than logging adds to it. So `logging` times, inside one run, everything that is
done only to be watched: in the training's thread, and as CPU time in W&B's thread and its service process.
"""

import argparse
import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
from common import print_row

import sepconv_lab
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.training import watching
from sepconv_lab.training.curves import Curves, TrackerLogger


def logging_cost(overrides: list[str]) -> None:
    spent: Counter[str] = Counter()

    def timed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            started, inner = time.thread_time(), spent[name]
            try:
                return function(*arguments, **named)
            finally:
                spent[name] = inner + time.thread_time() - started

        return call

    for owner in (Curves, TrackerLogger, watching.Speed, watching.Pictures):
        for name in [each for each in vars(owner) if each.startswith(("on_", "log_"))]:
            setattr(owner, name, timed(getattr(owner, name), "pictures" if owner is watching.Pictures else "curves"))
    pl.LightningModule.log_dict = timed(pl.LightningModule.log_dict, "curves")
    Heartbeat._write = timed(Heartbeat._write, "status")
    send = Tracker.send
    Tracker.send = lambda tracker, action: send(tracker, timed(action, "W&B's thread"))
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        sepconv_lab.run(*overrides, f"run_root={folder}", "wandb.mode=offline")
        whole = time.perf_counter() - started
    spent["W&B's service"] = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    print_row(["", "Seconds", f"Share of the run's {whole:.0f} s"], heading=True)
    for name, seconds in [*spent.items(), ("in all", spent.total())]:
        print_row([name, f"{seconds:.2f}", f"{seconds / whole:.1%}"])


def preview_error(overrides: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sepconv_lab", *overrides, f"run_root={folder}", "wandb.mode=offline"]
        subprocess.run([*command, "dry_run=true"], check=True)
        started = time.perf_counter()
        _, status, usage = os.wait4(
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0
        )
        minutes, seconds = divmod(round(time.perf_counter() - started), 60)
    if status:
        sys.exit("the real run failed")
    print(f"The real run: {minutes:02}:{seconds:02}, {usage.ru_maxrss * 1024 / 1e9:.2f} GB\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    words = parser.parse_args().words
    parts = {
        "logging": logging_cost,
        "preview": preview_error,
    }  # In this order, since the first counts child processes.
    for name in [each for each in parts if each in words] or parts:
        parts[name](["+ablation=kernel_norm", *(each for each in words if "=" in each)])
