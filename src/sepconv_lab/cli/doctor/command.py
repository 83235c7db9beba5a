"""Runs the checks, each of which may fail without stopping the others."""

import functools
import logging
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.cli.doctor import environment
from sepconv_lab.cli.doctor.findings import REPORT_IT, Finding
from sepconv_lab.utils.errors import InputError, describe
from sepconv_lab.utils.startup import import_torch_quickly

_ABOUT = "The exit status is 0 if training and `interpolate` will work. The output holds no key and no home folder."
_MARKS = {"ok": "ok", "note": "note", "problem": "PROBLEM"}


def main(arguments: list[str]) -> None:
    parser = Parser("doctor", "Check this machine, and say how to fix what is wrong.", _ABOUT)
    parser.add_argument("--device", default="auto", help="the one to check: cpu, cuda:1, mps (default: the fastest)")
    default_root = os.environ.get("SEPCONV_LAB_DATA") or "data"
    parser.add_argument("--data-root", type=Path, default=default_root, help="default: $SEPCONV_LAB_DATA, else ./data")
    options = parser.parse_args(arguments)

    def on_device(name: str) -> Iterable[Finding]:
        import_torch_quickly()

        from sepconv_lab.cli.doctor import computing

        return getattr(computing, name)(options.device)

    checks: dict[str, Callable[[], Iterable[Finding]]] = {
        "Versions": environment.versions,
        "Caches": environment.caches,
        "Devices": functools.partial(on_device, "hardware"),
        "The operator, at K=51": functools.partial(on_device, "backends"),
        "Training": functools.partial(on_device, "training"),
        "Video": environment.codecs,
        "Interpolating": functools.partial(on_device, "interpolating"),
        "Weights & Biases": environment.tracking,
        "Data": functools.partial(environment.data_sets, options.data_root.expanduser()),
    }
    package = logging.getLogger("sepconv_lab")
    level = package.level
    package.setLevel(logging.ERROR)  # Whatever it would warn of is a finding.
    try:
        problems = sum(_show(title, check) for title, check in checks.items())
    finally:
        package.setLevel(level)
    if problems:
        raise InputError(f"{problems} problem{'s' * (problems > 1)} would stop training or interpolate: see above")
    print("Training and interpolate will work.")


def _show(title: str, check: Callable[[], Iterable[Finding]]) -> int:
    print(title, flush=True)
    problems = 0

    def show(finding: Finding) -> None:
        nonlocal problems
        problems += finding.level == "problem"
        remedy = f"\n{'':<29}-> {finding.remedy}" if finding.remedy else ""
        print(_anonymous(f"  {_MARKS[finding.level]:<8} {finding.topic:<17} {finding.text}{remedy}"), flush=True)

    try:
        for finding in check():
            show(finding)
    except Exception as error:
        is_install = isinstance(error, ImportError)
        remedy = "install sepconv-lab again, in a new virtual environment" if is_install else REPORT_IT
        if isinstance(error, InputError):
            remedy = "mend that, or choose another --device"
        show(Finding("failed", describe(error), "note" if title in ("Data", "Weights & Biases") else "problem", remedy))
    print()
    return problems


def _anonymous(text: str) -> str:
    text = re.sub(r"(://)[^/@\s]+@", r"\1", text)  # A password in a URL.
    home = str(Path.home())
    return re.sub(re.escape(home) + r"(?![\w.-])", "~", text) if len(home) > 1 else text
