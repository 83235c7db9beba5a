"""What each row of Table 1 costs in time and memory, to train and to make a frame of 640x480.

    python benchmarks/techniques.py [--device cuda] [--steps 40] [scale=medium ...]

Peaks are what a step or a frame adds to the weights and the optimiser's state. The rows take turns.
"""

import tempfile
from collections.abc import Callable
from functools import partial

import torch
from common import introduce, make_parser, peak_bytes, print_row, race
from training import STEPS_AT_A_TIME, make_step, plan_of, random_vgg

from sepconv_lab.inference import devices
from sepconv_lab.tasks.train import build_module

TRAINED = ("baseline", "delayed_padding", "input_norm", "network", "kernel_norm", "contextual")


def repeat(step: Callable[[], None], count: int) -> None:
    for _ in range(count):
        step()


def costs(functions: dict[str, Callable[[], object]], device: torch.device, calls: int = 1) -> dict[str, list[str]]:
    times = race(functions, device, 5)
    return {
        row: [f"{1000 * times[row] / calls:,.0f}", f"{peak_bytes(function, device) / 1e6:,.0f}"]
        for row, function in functions.items()
    }


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--steps", type=int, default=STEPS_AT_A_TIME, help="how many are timed together")
    arguments = parser.parse_intermixed_args()
    device = arguments.device
    devices.reuse_freed_memory()
    introduce(device)
    with tempfile.TemporaryDirectory() as folder:
        shared = [random_vgg(folder), *arguments.overrides]
        rows = {row: [f"+ablation={row}", *shared] for row in (*TRAINED, "ensemble")}
        plans = {row: plan_of(overrides) for row, overrides in rows.items()}
        models = {row: build_module(plan).model.to(device).eval() for row, plan in plans.items()}
        steps = {row: partial(repeat, make_step(rows[row], device), arguments.steps) for row in TRAINED}
    training = costs(steps, device, arguments.steps)
    with torch.no_grad():
        frames = torch.rand(2, 1, 3, 480, 640, device=device)
        inference = costs(
            {row: partial(plans[row].ensemble.predict, model, *frames) for row, model in models.items()}, device
        )
    print_row(["Row", "Parameters", "Step, ms", "Peak MB", "Frame, ms", "Peak MB"], heading=True)
    for row, model in models.items():
        parameters = sum(each.numel() for each in model.parameters())
        print_row([row, f"{parameters:,}", *training.get(row, ["", ""]), *inference[row]])
