"""Weights as other people save them: nested, with a wrapper's prefix, or with more than the model."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from sepconv_lab.utils.errors import InputError

# Where a file has several sets that fit, the first of these is the one that its authors score.
_PREFERRED = ("params_ema", "state_dict_ema", "ema", "state_dict", "model_state_dict", "model_state", "model", "params")
_DEEPEST = 3


def tensor_sets(content: Mapping[Any, Any], depth: int = 0) -> Iterator[dict[str, Tensor]]:
    if tensors := {str(key): value for key, value in content.items() if isinstance(value, Tensor)}:
        yield tensors
    nested = [key for key, value in content.items() if isinstance(value, Mapping) and depth < _DEEPEST]
    for key in sorted(nested, key=lambda key: (*_PREFERRED, key).index(key)):
        yield from tensor_sets(content[key], depth + 1)


def fitted(content: Mapping[Any, Any], wanted: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], list[str]]:
    """The tensors that a model wants, under its own keys, and the keys that were left over beside them."""
    candidates = []
    for tensors in tensor_sets(content):
        for prefix in _prefixes(tensors, wanted):
            found = {key.removeprefix(prefix): each for key, each in tensors.items() if key.startswith(prefix)}
            candidates.append((found, [key for key in tensors if not key.startswith(prefix)]))
    for found, others in candidates:
        if not mismatch(chosen := {key: each for key, each in found.items() if key in wanted}, wanted):
            # Whole parts may be left over, as a teacher is. More layers in a part mean a different network.
            parts = {key.partition(".")[0] for key in wanted}
            if not any(key.partition(".")[0] in parts for key in found.keys() - wanted.keys()):
                return chosen, [*others, *(key for key in found if key not in wanted)]
    if not candidates:
        raise InputError("it holds no tensors")
    raise InputError(str(mismatch(max(candidates, key=lambda each: len(each[0].keys() & wanted.keys()))[0], wanted)))


def _prefixes(tensors: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> list[str]:
    """Those under which any of the wanted keys are. A teacher's copy of the network comes last."""
    counts = Counter[str]()
    for names in (key.split(".") for key in tensors):
        counts.update(
            "".join(f"{each}." for each in names[:n]) for n in range(len(names)) if ".".join(names[n:]) in wanted
        )
    return sorted(counts, key=lambda prefix: ("teacher" in prefix.lower(), -counts[prefix], len(prefix))) or [""]


def mismatch(found: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> str | None:
    """Both sides' first keys that the other lacks, or else the first shape that differs."""

    def some(keys: list[str]) -> str:
        return (
            ", ".join(key[:80] for key in keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")
            or "nothing"
        )

    # Files from before torch 0.4.1 lack batch norm's counter, which does not affect the result.
    missing = [key for key in wanted if key not in found and not key.endswith("num_batches_tracked")]
    if missing or found.keys() - wanted.keys():
        others = [key for key in found if key not in wanted]
        return (
            f"the model has {some(missing)} that the file lacks, and the file has {some(others)} that the model lacks"
        )
    for key, tensor in found.items():
        if tensor.shape != wanted[key].shape:
            return f"{key} is {list(tensor.shape)} in the file, and {list(wanted[key].shape)} in the model"
    return None
