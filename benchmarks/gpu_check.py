"""Checks and times everything that needs a GPU, and writes one JSON file. Please send it to us.

    python benchmarks/gpu_check.py [-o gpu-check.json] [PART ...]

Each part has a process and a time limit of its own, so one that fails or hangs loses nothing of the others. Together
the limits are under twelve minutes. A fallback from Triton to another backend is a failure. Nothing needs a network.
`operator` and `other_kernels` need only torch, Triton and numpy, with src/ on PYTHONPATH.
"""

import argparse
import json
import logging.handlers
import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import torch
from gpu_parts import IS_TINY, PARTS, Result

from sepconv_lab.utils.storage import write_bytes

BY_NAME = {part.__name__: part for part in PARTS}
RESULTS = "results.jsonl"


def run_here(name: str, folder: Path) -> None:
    """Each result is written as it comes, since a fault on a GPU can end the process."""

    def write(result: Result) -> None:
        line = json.dumps(result).replace(str(Path.home()), "~")
        print(name, line, flush=True)
        with (folder / RESULTS).open("a") as file:
            print(line, file=file)

    fallbacks = logging.handlers.BufferingHandler(capacity=1000)
    fallbacks.setLevel(logging.WARNING)
    logging.getLogger("sepconv_lab.ops").addHandler(fallbacks)
    os.chdir(folder)
    try:
        for result in BY_NAME[name]():
            write(result)
    except Exception:
        write({"ok": False, "failure": traceback.format_exc()})
    for record in fallbacks.buffer:
        write({"ok": False, "fallback": record.getMessage()})


def run_apart(name: str) -> list[Result]:
    limit = None if IS_TINY else PARTS[BY_NAME[name]]
    with tempfile.TemporaryDirectory() as folder:
        (written := Path(folder, RESULTS)).touch()
        failures = []
        try:
            subprocess.run([sys.executable, sys.argv[0], name, "--in", folder], check=True, timeout=limit)
        except subprocess.TimeoutExpired:
            failures.append({"ok": False, "failure": f"it was stopped after {limit} seconds"})
        except subprocess.CalledProcessError as error:
            failures.append({"ok": False, "failure": f"its process ended with status {error.returncode}"})
        return [*map(json.loads, written.read_text().splitlines()), *failures]


def main() -> str | None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(BY_NAME))
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-check.json"))
    parser.add_argument("--in", dest="folder", type=Path, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(BY_NAME):
        parser.error(f"no part is called {unknown.pop()}: choose from {', '.join(BY_NAME)}")
    if not torch.cuda.is_available():
        return "torch sees no GPU: `sepconv-lab doctor` says why"
    if chosen.folder:
        run_here(chosen.parts[0], chosen.folder)
        return None

    import triton

    versions = {"torch": torch.__version__, "triton": triton.__version__}
    report = {"format": 2, "gpu": torch.cuda.get_device_name(), **versions}
    failed = []
    for name in chosen.parts or BY_NAME:
        results = run_apart(name)
        if not results or not all(each["ok"] for each in results):
            failed.append(name)
        report |= {name: results, "ok": not failed}
        write_bytes(chosen.output, json.dumps(report, indent=1).encode())
    print(f"Wrote {chosen.output}")
    return f"failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
