"""Methods with no weights, which every score is read against."""

from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def blend(frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Tensor:
    share = t.to(frame0).reshape(-1, 1, 1, 1) if isinstance(t, Tensor) else t
    return frame0 * (1 - share) + frame1 * share


blend.takes_time = True  # type: ignore[attr-defined]


def repeat(frame0: Tensor, frame1: Tensor) -> Tensor:
    return frame0


def minterpolate(frame0: Tensor, frame1: Tensor) -> Tensor:
    """FFmpeg's motion-compensated filter, through the libraries that PyAV ships."""
    height, width = frame0.shape[2:]
    padding = (0, max(64 - width, 0), 0, max(64 - height, 0))  # It needs a few macroblocks each way.
    pairs = F.pad(torch.cat([frame0, frame1], 1), padding, mode="replicate").mul(255).round().byte().cpu()
    middles = [
        torch.from_numpy(_minterpolate(*pair.unflatten(0, (2, 3)).permute(0, 2, 3, 1).contiguous().numpy()))
        for pair in pairs
    ]
    return torch.stack(middles).permute(0, 3, 1, 2)[:, :, :height, :width].to(frame0.device) / 255


def _minterpolate(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    import av

    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add("buffer", f"video_size={first.shape[1]}x{first.shape[0]}:pix_fmt=rgb24:time_base=1/1:frame_rate=1"),
        graph.add("format", "yuvj444p"),
        graph.add("minterpolate", "fps=2:mi_mode=mci:mc_mode=aobmc:me_mode=bidir:vsbmc=1:scd=none"),
        graph.add("format", "rgb24"),
        graph.add("buffersink"),
    ).configure()
    for second, pixels in enumerate((first, last, last)):  # The filter looks one frame ahead.
        frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
        frame.pts, frame.time_base = second, Fraction(1)
        graph.push(frame)
    graph.pull()
    return graph.vpull().to_ndarray()


BASELINES = {"blend": blend, "repeat": repeat, "minterpolate": minterpolate}
