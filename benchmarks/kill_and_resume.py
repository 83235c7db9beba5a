"""Kill a run with SIGKILL at random moments, and check that it ends with the weights of an uninterrupted run.

    python benchmarks/kill_and_resume.py [--kills 20]

Every third kill is aimed at a checkpoint that is being written.
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch


def command(root: Path, kills: int) -> list[str]:
    settings = (
        f"+ablation=kernel_norm scale=smoke model.width=4 trainer.max_steps={12 * kills} trainer.val_check_interval=7"
    )
    return [
        sys.executable,
        "-m",
        "sepconv_lab",
        *settings.split(),
        "trainer.accelerator=cpu",
        "checkpoint_every=3",
        "optimizer.name=soap",
        "wandb.mode=disabled",
        f"run_root='{root}'",
    ]


def kill_once(root: Path, kills: int, delay: float | None) -> bool:
    """Returns whether a write was cut short."""
    before = set(root.glob("*/checkpoints/*.ckpt"))
    with subprocess.Popen(command(root, kills), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not set(root.glob("*/checkpoints/*.ckpt")) - before:
            time.sleep(0.02)
        time.sleep(delay or 0)
        while delay is None and process.poll() is None and not any(root.glob("*/checkpoints/.*.partial")):
            pass
        process.kill()
    if process.returncode != -signal.SIGKILL:
        sys.exit(f"the run ended by itself, with status {process.returncode}")
    return any(root.rglob("*.partial"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    count, draw = parser.parse_args().kills, random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        roots = Path(folder, "killed"), Path(folder, "whole")
        mid_write = sum(
            kill_once(roots[0], count, None if kill % 3 == 0 else draw.uniform(0, 0.3)) for kill in range(count)
        )
        for root in roots:
            subprocess.run(command(root, count), check=True, capture_output=True)
        killed, whole = (torch.load(next(root.glob("*/model.ckpt")), weights_only=True)["state_dict"] for root in roots)
    identical = all(torch.equal(killed[key], whole[key]) for key in whole)
    print(f"{count} kills, {mid_write} of them during a write; weights bit-identical: {identical}")
    sys.exit(not identical)
