"""Switches for the precision of torch's own products."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """cuDNN uses TF32 unless told not to, so "float32" has to say so.

    Torch has an older and a newer set of switches, and reading an older one, as Lightning does, raises if the two
    disagree. Setting the older sets both; reading the newer never raises.
    """
    backends = torch.backends
    newer: list[Any] = [backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn]  # type: ignore[attr-defined]
    before, older = [each.fp32_precision for each in newer], "highest"
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32 = allowed
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        backends.cudnn.allow_tf32 = before[2] == "tf32"
        for switch, value in zip(newer, before, strict=True):
            switch.fp32_precision = value


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Autocast is off inside. The meta device, on which FLOPs are counted, has none to turn off."""
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()
