"""Brings frames into an output's pixel format and, where it has no tags for them, orientation and pixel shape."""

import struct
from dataclasses import dataclass
from fractions import Fraction

import av

from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.media import colour

Step = tuple[str, str | None]
_MATRIX_NAMES = {1: "bt709", 4: "fcc", 5: "bt470", 6: "smpte170m", 7: "smpte240m", 9: "bt2020", 10: "bt2020"}
_JPEG = ("bt470", "full")


def is_yuv(pixel_format: str) -> bool:
    described = av.VideoFormat(pixel_format)
    return not (described.is_rgb or described.has_palette)


def upright_steps(display_matrix: bytes | None) -> list[Step]:
    """The filters that do what a display matrix of quarter turns and flips asks for."""
    if not display_matrix:
        return []
    a, b, _, c, d, *_ = struct.unpack("=9i", display_matrix[:36])
    turned = abs(b) > abs(a)
    mirrored, upside_down = (c < 0, b < 0) if turned else (a < 0, d < 0)
    return [*[("transpose", "cclock_flip")] * turned, *[("hflip", None)] * mirrored, *[("vflip", None)] * upside_down]


@dataclass(frozen=True)
class Target:
    pixel_format: str
    matrix: int | None = None  # For RGB frames going to YUV.
    upright: bool = True
    square_pixels: bool = True


class Renderer:
    def __init__(self, footage: Footage, target: Target) -> None:
        self.target = target
        self.turns = upright_steps(footage.side_data.get("DISPLAYMATRIX")) if target.upright else []
        width, height = colour.size_of(footage.first)
        self.scaled = (max(1, round(width * footage.sample_aspect)) if target.square_pixels else width, height)
        turned = ("transpose", "cclock_flip") in self.turns
        self.size = self.scaled[::-1] if turned else self.scaled
        self.sample_aspect = Fraction(1) if target.square_pixels else footage.sample_aspect ** (-1 if turned else 1)
        self.graphs: dict[tuple[object, ...], av.filter.Graph] = {}

    def render(self, frame: av.VideoFrame) -> av.VideoFrame:
        if frame.format.name == self.target.pixel_format and not self.turns and self.scaled[0] == frame.width:
            return frame
        key = frame.format.name, frame.colorspace, frame.color_range
        if key not in self.graphs:
            self.graphs[key] = self._build(frame)
        self.graphs[key].push(frame)
        return self.graphs[key].vpull()

    def _build(self, frame: av.VideoFrame) -> av.filter.Graph:
        target, paletted = self.target, self.target.pixel_format == "pal8"
        scale = f"{self.scaled[0]}:{self.scaled[1]}:flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp"
        to_yuv, is_jpeg = is_yuv(target.pixel_format), target.pixel_format.startswith("yuvj")
        if not frame.format.is_rgb:
            coding = _MATRIX_NAMES[colour.matrix_of(frame)], "full" if colour.is_full_range(frame) else "limited"
            scale += ":in_color_matrix={}:in_range={}".format(*coding)
            scale += ":out_color_matrix={}:out_range={}".format(*(_JPEG if is_jpeg else coding)) if to_yuv else ""
        elif is_jpeg:
            scale += ":out_color_matrix={}:out_range={}".format(*_JPEG)
        elif to_yuv:
            scale += f":out_color_matrix={_MATRIX_NAMES[target.matrix or colour.BT709]}:out_range=limited"
        graph = av.filter.Graph()
        source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1"
        source += f":colorspace={frame.colorspace}:range={frame.color_range}"
        steps = [
            ("buffer", source),
            ("scale", scale),
            ("format", "bgra" if paletted else target.pixel_format),
            *self.turns,
        ]
        nodes = [graph.add(*step) for step in steps]
        if paletted:  # A palette for each frame, since one for all would need the whole film in memory.
            split, choose, use = (
                graph.add("split"),
                graph.add("palettegen", "stats_mode=single"),
                graph.add("paletteuse", "new=1:dither=bayer"),
            )
            graph.link_nodes(*nodes, split)
            split.link_to(use, 0, 0)
            split.link_to(choose, 1, 0)
            choose.link_to(use, 0, 1)
            nodes = [use]
        graph.link_nodes(*nodes, graph.add("buffersink")).configure()
        return graph
