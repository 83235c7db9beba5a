"""Making a large frame a few rows at a time, so that its intermediate maps never exist whole.

Strips are right only if a row depends on no more of its neighbours than the strips overlap by, and any edit to a
network can change that. So they check themselves: the row at each seam is made by both of its strips, and where the
two disagree, the frame is made again with more overlap, or else in one piece.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

MakeRows = Callable[[slice], Sequence[Tensor]]  # From some rows to [B, C, rows, W] maps of them.
UseRows = Callable[[Sequence[Tensor], slice], Tensor]  # From such maps, and their rows, to that part of the result.

_SEAM_ROWS = 2  # That a strip shares with the next. One is compared, and two keep an even height even.
_MORE_OVERLAP = 32


def _first_map(maps: Sequence[Tensor], _rows: slice) -> Tensor:
    return maps[0]


def in_strips(make: MakeRows, height: int, step: int, overlap: int = 0, use: UseRows = _first_map) -> Tensor:
    """`use(make(rows), rows)` for all rows, `step` at a time. A row should depend on `overlap` rows either side."""
    if not torch.compiler.is_exporting() and height > step:
        for tried_overlap in (overlap, overlap + _MORE_OVERLAP):
            strips = _strips(make, use, height, step, tried_overlap)
            if strips is not None:
                return torch.cat(strips, 2)
    all_rows = slice(0, height)
    return use(make(all_rows), all_rows)


def _strips(make: MakeRows, use: UseRows, height: int, step: int, overlap: int) -> list[Tensor] | None:
    """None if a seam shows."""
    strips = []
    seam: list[Tensor] = []
    for top in range(0, height, step):
        bottom = min(top + step, height)
        made_rows = slice(max(top - overlap, 0), min(bottom + _SEAM_ROWS + overlap, height))
        maps = make(made_rows)
        first = top - made_rows.start
        last = bottom - made_rows.start
        if seam and not _agree(seam, [strip[:, :, first : first + 1] for strip in maps]):
            return None
        seam = [strip[:, :, last : last + 1].clone() for strip in maps]
        strips.append(use([strip[:, :, first:last] for strip in maps], slice(top, bottom)))
        del maps  # Or two strips would be held at once.
    return strips


@torch.no_grad()
def _agree(above: Sequence[Tensor], below: Sequence[Tensor]) -> bool:
    if above[0].numel() == 0:
        return True
    differs = []
    for one, other in zip(above, below, strict=True):
        allowed = _rounding(one) * one.abs().amax()
        differs.append((one - other).abs().amax() > allowed)
    return not torch.stack(differs).any()


def _rounding(values: Tensor) -> float:
    """By what share two sums of the same products can differ, when they are added up in another order."""
    if values.element_size() < 4 or torch.is_autocast_enabled(values.device.type):
        return 0.05
    if values.device.type != "cpu":  # Its convolutions may be in TF32.
        return 2e-3
    return 3e-5  # Trained networks' seams differ by about 1e-6.
