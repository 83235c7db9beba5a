"""What two default trainings at once cost, beside one alone.

    python benchmarks/neighbours.py [--against OTHER_CHECKOUT] [--steps 150]

Each time is that of the training alone, from the run's own record. Two that share the cores perfectly take twice as
long as one. The cases take turns, and the table has their medians.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from common import print_row

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OMP_WAIT_POLICY")


def seconds(checkout: Path, count: int, steps: int) -> float:
    """Of the slowest of so many trainings that start together."""
    environment = {name: value for name, value in os.environ.items() if name not in _THREAD_VARIABLES}
    environment["PYTHONPATH"] = str(checkout.absolute() / "src")
    settings = ["+ablation=kernel_norm", f"trainer.max_steps={steps}", "benchmarks=[]", "wandb.mode=disabled"]
    with tempfile.TemporaryDirectory() as folder:
        jobs = []
        for seed in range(count):
            command = [sys.executable, "-m", "sepconv_lab", *settings, f"seed={seed}"]
            jobs.append(
                subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            )
        for job in jobs:
            log = job.communicate()[0]
            if job.returncode:
                sys.exit(log.decode())
        return max(json.loads(path.read_text())["seconds"] for path in Path(folder).glob("runs/*/curves.json"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time one training of this")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    here = Path(__file__).parents[1]
    cases = {"one alone": (here, 1), "two at once": (here, 2)}
    if options.against:
        cases["one alone, in the other checkout"] = options.against, 1
    times = defaultdict(list)
    for _ in range(options.rounds):
        for name, (checkout, count) in cases.items():
            times[name].append(seconds(checkout, count, options.steps))
    alone = statistics.median(times["one alone"])
    print_row(["", "Seconds", "Against one alone"], heading=True)
    for name, found in times.items():
        print_row([name, " ".join(f"{each:.1f}" for each in found), f"{statistics.median(found) / alone:.2f}"])
