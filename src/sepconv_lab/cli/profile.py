"""`sepconv-lab profile`: what one frame costs each model."""

import json
import re
import shlex
from pathlib import Path
from typing import Any

from sepconv_lab.cli.arguments import Parser, import_plugins
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import check_frame_size
from sepconv_lab.utils.progress import aligned, printable, progress

_EXAMPLES = """\
examples:
  sepconv-lab profile swift runs/RUN --size 512x512 --size 1920x1080
  sepconv-lab profile 'scale=paper +ablation=network'     settings in quotes make a model with random weights
  sepconv-lab profile --recipe paper                      the run times of the paper's sections 3.1 and 3.3
"""
_FULL = "scale=paper model.head_init=random"
_OTHERS = ("rife", "adacof", "edsc", "edsc_m", "cain", "ctxsyn", "softsplat", "bmbc", "dain")
# Each recipe's sizes, and its models' settings by their names.
_RECIPES = {
    "paper": (
        ["512x512", "1024x1024"],
        {
            "SepConv": f"{_FULL} architecture.size_multiple=128",
            "+ delayed padding": f"{_FULL} +ablation=delayed_padding",
            "+ improved network": f"{_FULL} +ablation=network",
        },
    ),
    "methods": (
        ["640x360"],
        {"sepconv": f"{_FULL} architecture.size_multiple=128", "sepconv_plus_plus": f"{_FULL} +ablation=kernel_norm"}
        | {name: f"scale=paper architecture={name}" for name in _OTHERS},
    ),
}
_PAPERS_SECONDS = {  # On a V100.
    ("SepConv", "512x512"): 0.027, ("+ delayed padding", "512x512"): 0.018,
    ("SepConv", "1024x1024"): 0.083, ("+ delayed padding", "1024x1024"): 0.065,
    ("+ improved network", "1024x1024"): 0.185,
}  # fmt: skip


def _parser() -> Parser:
    parser = Parser("profile", "Parameters, FLOPs, time and peak memory of making one frame.", _EXAMPLES)
    add = parser.add_argument
    add("models", nargs="*", metavar="MODEL", help="a built-in or released model, a checkpoint, a run, or settings")
    add("--size", action="append", metavar="WxH", help="repeatable (default 512x512)")
    add("--recipe", choices=_RECIPES, help="the paper's run-time comparisons, or every method at its published size")
    add("--json", action="store_true", help="a list of objects, which `report --profile` takes")
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, xpu (default: the fastest)")
    add("--precision", default="float32", help="float32 (default), tf32, bfloat16, float16 or auto")
    add("--backend", default="auto", help="the operator's: cpu, triton, portable, reference (default: the fastest)")
    parser.add_plugins()
    return parser


def _size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"0*([1-9]\d{0,8})[xX]0*([1-9]\d{0,8})", text)):
        raise InputError(f"--size {text}: write the width and height, such as 512x512")
    check_frame_size(int(found[1]), int(found[2]), "--size")
    return int(found[1]), int(found[2])


def _open(name: str, backend: str) -> Any:
    from sepconv_lab.evaluation.named import open_named

    if "=" not in name or Path(name).exists():
        return open_named(name, backend=backend)

    from hydra.errors import HydraException

    from sepconv_lab.config.command import Command
    from sepconv_lab.config.compose import compose, explain
    from sepconv_lab.config.parsing import parse
    from sepconv_lab.experiment.training import open_techniques, resolve_training
    from sepconv_lab.nn.technique import assemble

    try:
        composed = compose(shlex.split(name))
    except (HydraException, ValueError) as error:
        raise InputError(explain(error)) from error
    config = parse(composed, Command.of(composed.hydra))
    in_model = {flag: each for flag, each in open_techniques(config).items() if each.target.changes_model()}
    spec = resolve_training(config, in_model)
    model = assemble(spec.architecture.target, spec.architecture.arguments(), spec.build_techniques(), backend)
    return model.eval().requires_grad_(False)


def main(arguments: list[str]) -> None:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    sizes, models = _RECIPES.get(options.recipe, (["512x512"], {}))
    if not (models := models | {name: name for name in options.models}):
        parser.error("name a model, or a --recipe")
    shapes = list(map(_size, options.size or sizes))
    import_plugins(options.plugin)

    from sepconv_lab.evaluation.frame_cost import frame_cost
    from sepconv_lab.inference import devices
    from sepconv_lab.runs.provenance import environment
    from sepconv_lab.utils.memory import reuse_freed_memory

    reuse_freed_memory()
    device = devices.choose_device(options.device)
    precision, hardware = devices.choose_precision(options.precision, device), environment(device)["hardware"]
    opened = {name: _open(each, options.backend) for name, each in models.items()}
    found = []
    for (width, height), name in progress([(shape, name) for shape in shapes for name in models], unit="model"):
        about = {"model": name, "size": (size := f"{width}x{height}"), "precision": precision, "hardware": hardware}
        about |= {"papers_seconds": _PAPERS_SECONDS.get((name, size))} if options.recipe == "paper" else {}
        move = getattr(opened[name], "to", lambda _: None)  # One at a time is on a GPU.
        move(device)
        with devices.inference(device, precision):
            found.append(about | frame_cost(opened[name], width, height, device))
        move("cpu")
    if options.json:
        print(json.dumps(found, indent=1))
        return
    heading = ["Model", "Size", "Parameters", "GFLOP", "Seconds", "Peak MB"]
    print(aligned([heading + ["The paper's seconds, on a V100"] * (options.recipe == "paper"), *map(_cells, found)]))
    print(f"\n{hardware['device']}; {hardware['cpu']}, {hardware['threads']} threads; {precision}")


def _cells(found: dict[str, Any]) -> list[str]:
    cells = [printable(found["model"]), found["size"], f"{found['parameters']:,}"]
    if "error" in found:
        cells += ["", "OOM", ""]
    else:
        cells += [f"{found['flops'] / 1e9:,.1f}", f"{found['seconds']:.3g}", f"{found['peak_bytes'] / 1e6:,.0f}"]
    return cells + [str(found.get("papers_seconds") or "")] * ("papers_seconds" in found)
