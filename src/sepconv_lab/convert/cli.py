"""`sepconv-lab interpolate`."""

import logging
import os
import signal
import threading

from sepconv_lab.arguments import Parser
from sepconv_lab.errors import InputError, is_out_of_memory
from sepconv_lab.startup import import_torch_quickly

_EXAMPLES = """\
examples:
  sepconv-lab interpolate in.mp4 -o out.mp4                         twice the frame rate
  sepconv-lab interpolate in.mp4 -o out.mp4 --fps 60 --model runs/RUN
  sepconv-lab interpolate frames/ -o slow.mp4 --slowmo 4
  sepconv-lab interpolate a.png b.png -o between.png --time 0.25
"""


def _parser() -> Parser:
    parser = Parser("interpolate", "Raise the frame rate of footage, or make the frame between two images.", _EXAMPLES)
    add = parser.add_argument
    add("source", nargs="+", metavar="INPUT", help="a video, a GIF, a folder of frames, or two images")
    add("-o", "--output", required=True, help="a video, a folder or an image, by its name")
    add(
        "--model",
        default="compact",
        help="compact (the default, built in), a checkpoint, a run folder, sepconv_plus_plus, sepconv_l1 or sepconv_lf",
    )
    add("--factor", metavar="N", help="N frames for each one (default 2)")
    add("--fps", metavar="RATE", help="any constant rate, such as 60 or 60000/1001")
    add("--slowmo", metavar="N", help="N times slower, at the same rate and without sound")
    add("--time", metavar="T", help="for two images: from 0 to 1 (default 0.5)")
    add("--input-fps", metavar="RATE", default="25", help="the rate of input images (default 25)")
    add("--ensemble", metavar="N", type=int, default=1, help="average 2, 4, 8 or 16 predictions")
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, xpu (default: the fastest)")
    add("--backend", default="auto", help="the operator's: cpu, triton, portable, reference (default: the fastest)")
    add("--precision", default="auto", help="float32, tf32, bfloat16, float16 (default: bfloat16 if in hardware)")
    add("--codec", help="h264, hevc, vp9, av1, prores, ffv1, or an FFmpeg encoder's name")
    add("--quality", "--crf", metavar="CRF", type=int, help="lower is better, and 0 is lossless (h264's default: 16)")
    add("--tolerance", metavar="T", default="1/32", help="largest error in time, in source frames (default 1/32)")
    add("--no-cut-detection", dest="detect_cuts", action="store_false", help="interpolate across cuts too")
    add("--overwrite", action="store_true", help="replace an existing output")
    return parser


def main(arguments: list[str]) -> None:
    options = vars(_parser().parse_intermixed_args(arguments))
    os.environ.setdefault("SVT_LOG", "1")  # The AV1 encoder prints a banner otherwise.
    import_torch_quickly()

    from sepconv_lab.convert.api import interpolate_file
    from sepconv_lab.models.hardware import reuse_freed_memory

    reuse_freed_memory()
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it too removes the unfinished output.
    try:
        summary = interpolate_file(**options, show_progress=True)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise InputError(
                "out of memory: try a smaller --ensemble, --precision bfloat16, or --device cpu"
            ) from error
        raise
    logging.getLogger(__name__).info(
        "Wrote %s: %d frames from %d, %d cuts held, %.1f s in the model",
        options["output"], summary.output_frames, summary.source_frames, summary.cuts, summary.model_seconds,
    )  # fmt: skip
