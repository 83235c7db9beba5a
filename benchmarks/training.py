"""A whole training step (data, forward, backward, optimiser), with and without the contextual loss.

    python benchmarks/training.py [--device cuda] [--against OTHER_CHECKOUT] [scale=paper ...]

VGG has random weights here, which take the same time as real ones. With --against, the real command is
timed in turns with another checkout's, as a check that a change has cost no speed.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from common import check, introduce, make_parser, operator_yardsticks, print_row, race
from pytorch_lightning.utilities import move_data_to_device

from sepconv_lab.config.compose import compose
from sepconv_lab.config.parsing import parse
from sepconv_lab.experiment.building import make_experiment
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.nn.batch import Batch
from sepconv_lab.ops.precision import tf32
from sepconv_lab.train import build_datamodule, build_module
from sepconv_lab.training.loading import load
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.stream import Stage, TrainingStream
from sepconv_lab.utils.machine import own_cores
from sepconv_lab.utils.memory import reuse_freed_memory

STEPS_AT_A_TIME = 40  # SOAP renews its basis once in so many.
PARTS = {
    "convolutions": ("aten::convolution", "aten::convolution_backward", "_Convolution", "_ConvolutionBackward"),
    "operator": ("sepconv_lab::filter", "sepconv_lab::kernel_gradients"),
    "data": ("data",),
    "optimiser": ("optimiser",),
}


def experiment_of(overrides: list[str]) -> Experiment:
    return make_experiment(parse(compose(overrides)))


def random_vgg(folder: str) -> str:
    """The override that names it."""
    vgg = torch.nn.Sequential(torch.nn.Conv2d(3, 64, 3), torch.nn.ReLU(), torch.nn.Conv2d(64, 64, 3))
    torch.save(vgg.state_dict(), Path(folder, "vgg.pth"))
    return f"vgg_weights={folder}/vgg.pth"


def loss_of(module: SepConvModule, batch: Batch) -> torch.Tensor:
    return module.losses(module(batch), batch.target)["loss"]


def make_step(overrides: list[str], device: torch.device) -> Callable[[], None]:
    experiment = experiment_of(overrides)
    module, size = build_module(experiment).to(device), experiment.config.batch_size
    optimizer = module.configure_optimizers()["optimizer"]
    stream = (
        build_datamodule(experiment)
        .stream(module.model, experiment.steps)
        .stages[bool(experiment.curriculum.steps)]
        .crops
    )
    sample = move_data_to_device(stream[range(1)], device)
    with torch.no_grad():
        found = loss_of(module, sample)
        module.model.backend = "reference"
        check("the loss", found, loss_of(module, sample), 1e-4)
        module.model.backend = experiment.config.backend
    firsts, half = (
        itertools.count(0, size),
        {"bfloat16": torch.bfloat16, "float16": torch.float16}.get(experiment.precision),
    )
    # On a GPU, worker processes make the data while it computes.
    batches, workers = (range(n, n + size) for n in firsts), 0 if device.type == "cpu" else own_cores() - 1
    loader = load(TrainingStream([Stage(0, size, stream)]), batches, workers, device)

    def step() -> None:
        with torch.profiler.record_function("data"):
            batch = move_data_to_device(next(loader), device)
        with tf32(experiment.precision != "float32"):
            with torch.autocast(device.type, half, enabled=half is not None):
                loss = loss_of(module, batch)
            loss.backward()
        with torch.profiler.record_function("optimiser"):
            optimizer.step()
            optimizer.zero_grad()

    for _ in range(5):
        step()
    return step


def shares(step: Callable[[], None], device: torch.device) -> dict[str, float]:
    with torch.profiler.profile() as profile, torch.profiler.record_function("steps"):
        for _ in range(10):
            step()
    # A GPU's kernels are listed twice: by themselves, and under the calls that launched them.
    calls = [event for event in profile.key_averages() if event.device_type == torch.autograd.DeviceType.CPU]
    is_cpu = device.type == "cpu"
    totals = Counter({event.key: event.cpu_time_total if is_cpu else event.device_time_total for event in calls})
    whole = totals["steps"] if is_cpu else sum(event.self_device_time_total for event in calls)
    return {part: sum(totals[key] for key in keys) / whole for part, keys in PARTS.items()}


@contextlib.contextmanager
def elsewhere(checkout: Path, overrides: list[str]) -> Iterator[Callable[[], None]]:
    """Steps of the real command, in a process that imports the package from that checkout."""
    with tempfile.TemporaryDirectory() as folder:
        settings = [*overrides, "warm_up.steps=0", "wandb.mode=disabled", "validation_crops=0", f"run_root={folder}"]
        command = [sys.executable, str(Path(__file__).with_name("in_turns.py")), str(STEPS_AT_A_TIME), *settings]
        environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:

            def steps() -> None:
                process.stdin.write(b"\n")
                process.stdin.flush()
                if not process.stdout.readline():
                    sys.exit(f"{checkout} could not take a step")

            try:
                steps()
                yield steps
            finally:
                process.kill()


def compare(checkout: Path, overrides: list[str]) -> None:
    """All four take turns, so that the time which the contextual loss adds is a difference within one run."""
    rows, places = ("kernel_norm", "contextual"), {"here": Path(__file__).parents[1], "there": checkout}
    with contextlib.ExitStack() as stack:
        steps = {
            f"{row} {place}": stack.enter_context(elsewhere(folder, [f"+ablation={row}", *overrides]))
            for row, (place, folder) in itertools.product(rows, places.items())
        }
        times = race(steps, torch.device("cpu"), 5)
    for place in places:
        times[f"their difference {place}"] = times[f"contextual {place}"] - times[f"kernel_norm {place}"]
    print_row(["Row", "ms per step", "There", "Share of the time"], heading=True)
    for row in (*rows, "their difference"):
        here, there = (1000 * times[f"{row} {place}"] / STEPS_AT_A_TIME for place in places)
        print_row([row, f"{here:.0f}", f"{there:.0f}", f"{here / there:.2f}"])


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_intermixed_args()
    reuse_freed_memory()
    introduce(arguments.device)
    torch.backends.cudnn.benchmark = True  # As in a real training.
    with tempfile.TemporaryDirectory() as folder:
        overrides = [random_vgg(folder), *arguments.overrides]
        if arguments.against:
            sys.exit(compare(arguments.against, overrides))
        operator_yardsticks(arguments.device)
        steps = {
            row: make_step([f"+ablation={row}", *overrides], arguments.device) for row in ("kernel_norm", "contextual")
        }
    times = race(steps, arguments.device, 15)
    print_row(["Row", "ms per step", "Against kernel_norm", *(part.capitalize() for part in PARTS)], heading=True)
    for row, step in steps.items():
        parts = (f"{share:.0%}" for share in shares(step, arguments.device).values())
        print_row([row, f"{1000 * times[row]:.0f}", f"{times[row] / times['kernel_norm']:.2f}x", *parts])
