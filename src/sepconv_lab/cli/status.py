"""`sepconv-lab status`."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from tqdm import tqdm

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.runs.folder import RunFolder
from sepconv_lab.runs.status import status_of
from sepconv_lab.utils.errors import InputError, describe
from sepconv_lab.utils.progress import aligned, printable

logger = logging.getLogger(__name__)


def main(arguments: list[str]) -> None:
    parser = Parser("status", "Every run's state, step, last validation score and time left, on any node.")
    parser.add_argument(
        "root", nargs="?", type=Path, default=Path("runs"), help="a run, or runs at any depth (default: runs)"
    )
    parser.add_argument("--json", action="store_true", help="a list of objects, for scripts")
    options = parser.parse_args(arguments)
    if not (root := options.root.expanduser()).is_dir():
        raise InputError(f"no such folder: {root}")
    found = []
    for name, subfolders, files in os.walk(root):
        subfolders[:] = [] if "run.json" in files else sorted(each for each in subfolders if not each.startswith("."))
        try:
            found += [status_of(RunFolder(Path(name)))] if "run.json" in files else []
        except (InputError, OSError, KeyError, TypeError) as error:
            logger.warning("%s is left out: %s", name, describe(error))
    heading = ["Run", "State", "Step", "Validation", "Time left", "Host"]
    if options.json:
        print(json.dumps(found, indent=1))
    else:
        print(aligned([heading, *map(_cells, found)], left_columns=2) if found else f"No runs in {root}")
        print(*(printable(f"{each['run']}: {each['error']}") + "\n" for each in found if each["error"]), sep="", end="")


def _cells(run: dict[str, Any]) -> list[str]:
    marks = {"killed": " (killed)", "plateaued": ", plateaued", "came_apart": ", came apart"}
    return [
        printable(run["run"]),
        run["state"] + "".join(mark for key, mark in marks.items() if run[key]),
        f"{run['step']:,} of {run['steps']:,}" if run["steps"] else "",
        f"{run['validation_psnr']:.2f} dB" if run["validation_psnr"] else "",
        tqdm.format_interval(run["seconds_left"]) if run["seconds_left"] else "",
        printable(run["host"] or ""),
    ]
