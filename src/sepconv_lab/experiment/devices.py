"""Which devices `trainer.*` means."""

import torch

from sepconv_lab.config.schema import Trainer
from sepconv_lab.inference.devices import find_device
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.processes import started_as


def devices_per_node(trainer: Trainer) -> int:
    if isinstance(trainer.devices, list):
        return len(trainer.devices)
    if isinstance(trainer.devices, int) and trainer.devices > 0:
        return trainer.devices
    if trainer.accelerator in ("cpu", "mps"):
        return 1
    return max(torch.cuda.device_count(), 1)


def passes_per_batch(trainer: Trainer) -> int:
    """The parts into which each batch is split."""
    return devices_per_node(trainer) * trainer.num_nodes * trainer.accumulate_grad_batches


def own_device(trainer: Trainer, local_rank: int | None = None) -> torch.device:
    """The device of this process, or of another on this node. It is not touched."""
    device = find_device(trainer.accelerator)
    if device.type == "xpu":  # Lightning has no accelerator for it.
        return find_device("cpu" if trainer.accelerator == "auto" else "cuda")
    if device.type != "cuda":
        return device
    if local_rank is None:
        local_rank = int(started_as().get("LOCAL_RANK", 0))
    if not isinstance(trainer.devices, list):
        return find_device(f"cuda:{local_rank}")
    if local_rank >= len(trainer.devices):
        raise InputError(f"trainer.devices lists {len(trainer.devices)} GPUs, but this node has more processes")
    return find_device(f"cuda:{trainer.devices[local_rank]}")
