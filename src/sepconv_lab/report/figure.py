"""Models' crops side by side, as in the paper's Figures 1 and 5."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from sepconv_lab.evaluation import pictures
from sepconv_lab.evaluation.protocol import psnr, quantise

_PANEL, _GAP, _CAPTION = 1.5, 0.05, 0.34  # Inches.
Crop = tuple[slice, slice, slice]


def most_different(made: list[Tensor], first: Tensor, last: Tensor, truth: Tensor | None, side: int) -> Crop:
    """One model is compared with the truth, or else its inputs with each other."""
    rivals = made if len(made) > 1 else [first, last] if truth is None else [*made, truth]
    stacked = torch.stack(rivals).clamp(0, 1)
    spread = stacked.amax(0) - stacked.amin(0)
    return pictures.busiest(spread.square() if spread.any() else first - last, side, stride=max(side // 16, 1))


def side_by_side(
    made: list[tuple[str, Tensor]], first: Tensor, last: Tensor, truth: Tensor | None, crop: Crop
) -> Figure:
    """Frames are [3, H, W]. Without the truth there is no row of errors, and the whole frame comes first."""
    overlaid, has_truth = (first + last) / 2, truth is not None
    columns, rows = len(made) + 2, 1 + has_truth
    tall = _PANEL * overlaid[crop].shape[1] / overlaid[crop].shape[2]
    width, height = columns * (_PANEL + _GAP) + _GAP, rows * (tall + _GAP) + _CAPTION
    figure = Figure((width, height))

    def panel(row: int, column: int, pixels: np.ndarray, caption: str = "", smooth: bool = False) -> Axes:
        place = _GAP + column * (_PANEL + _GAP), _GAP + (rows - 1 - row) * (tall + _GAP)
        axes = figure.add_axes((place[0] / width, place[1] / height, _PANEL / width, tall / height))
        axes.imshow(pixels, interpolation="antialiased" if smooth else "none")
        axes.set_title(caption, fontsize=8, pad=3)
        axes.set_axis_off()
        return axes

    whole = panel(*(1, 0) if has_truth else (0, 0), pictures.to_pixels(overlaid), "" if has_truth else "Frame", True)
    corner, (rows_shown, columns_shown) = (crop[2].start - 0.5, crop[1].start - 0.5), overlaid[crop].shape[1:]
    whole.add_patch(Rectangle(corner, columns_shown, rows_shown, fill=False, color="#ffd400", linewidth=0.9))
    panel(0, 1 - has_truth, pictures.to_pixels(overlaid[crop]), "Inputs, overlaid")
    for column, (label, frame) in enumerate(made, 2 - has_truth):
        caption = label if len(label) <= 26 else f"{label[:14]}...{label[-9:]}"
        if truth is not None:
            caption += f"\n{psnr(quantise(frame[crop][None]), quantise(truth[crop][None])).item():.2f} dB"
            panel(1, column, pictures.error_map(frame[crop], truth[crop]))
        panel(0, column, pictures.to_pixels(frame[crop]), caption)
    if truth is not None:
        panel(0, columns - 1, pictures.to_pixels(truth[crop]), "Truth")
        bar = figure.add_axes(
            ((width - _PANEL + 0.05) / width, (_GAP + 0.1 * tall) / height, 0.1 / width, 0.8 * tall / height)
        )
        colours = LinearSegmentedColormap.from_list("error", ["black", "red", "yellow", "white"])
        scale = ScalarMappable(PowerNorm(0.5, 0, pictures.ERROR_AT_WHITE), colours)
        figure.colorbar(scale, bar, ticks=[0, 4, 16, 36, 64]).set_label(
            "Mean absolute error,\nin 8-bit levels", fontsize=8
        )
        bar.tick_params(labelsize=7)
    return figure
