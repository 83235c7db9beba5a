"""`sepconv-lab interpolate`."""

import argparse
import logging
import os
import signal
import threading
from pathlib import Path
from typing import Any

from sepconv_lab.cli.arguments import Parser, import_plugins
from sepconv_lab.utils.errors import InputError, is_out_of_memory
from sepconv_lab.utils.startup import import_torch_quickly

_EXAMPLES = """\
examples:
  sepconv-lab interpolate in.mp4 -o out.mp4                         twice the frame rate
  sepconv-lab interpolate in.mp4 -o out.mp4 --fps 60 --model runs/RUN
  sepconv-lab interpolate frames/ -o slow.mp4 --slowmo 4
  sepconv-lab interpolate a.png b.png -o between.png --time 0.25
  sepconv-lab interpolate anime.mkv -o try.mkv --dedup --start 12:00 --end 12:10
  sepconv-lab interpolate videos/ -o smooth/                        every video; run it again to continue

models:
  swift     the default: quick on HD, and it copes with balls, flashes and railings
  crisp     works on HD footage at its full size, in twice the time
  compact   looks at two frames only, for footage whose motion is erratic
  rife      RIFE 4.25, which is downloaded: worth trying on a GPU, and on limbs and other things that bend
"""

logger = logging.getLogger(__name__)


def _parser() -> Parser:
    parser = Parser("interpolate", "Raise the frame rate of footage, or make the frame between two images.", _EXAMPLES)
    add = parser.add_argument
    add("source", nargs="+", metavar="INPUT", help="videos, animations, images, a folder, a pattern, or - for a pipe")
    add("-o", "--output", required=True, help="a video, an animation, an image, a folder, a pattern, or - for a pipe")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--recursive", action="store_true", help="convert the videos in a folder's subfolders too")

    add = parser.add_argument_group("timing").add_argument
    add("--factor", metavar="N", help="N times the frame rate (default 2)")
    add("--fps", metavar="RATE", help="any constant rate, such as 60 or 60000/1001")
    add("--slowmo", metavar="N", help="N times slower, at the same rate unless --fps or --factor says otherwise")
    add("--start", metavar="TIME", help="begin here: seconds, MM:SS or HH:MM:SS")
    add("--end", metavar="TIME", help="stop here")
    add("--time", metavar="T", help="for two images: from 0 to 1 (default 0.5)")
    add("--input-fps", metavar="RATE", help="the rate of input images (default: an EXR's own, or 25)")

    add = parser.add_argument_group("footage").add_argument
    add("--dedup", action="store_true", help="even out repeated frames: animation, captures, film on video")
    add(
        "--deinterlace",
        action=argparse.BooleanOptionalAction,
        help="make a frame of each field; with --dedup, undo telecine (default: as the file is marked)",
    )
    add("--loop", action="store_true", help="go from the last frame back to the first")
    add("--fill-gaps", action="store_true", help="take images' numbers for their times, and make those missing")
    add("--allow-truncated", action="store_true", help="convert what there is of a file that was cut short")
    add("--no-cut-detection", dest="detect_cuts", action="store_false", help="interpolate across cuts too")

    add = parser.add_argument_group("output").add_argument
    add("--format", metavar="SUFFIX", help="of a pipe (default mkv), of a folder's frames, or of many outputs")
    add("--codec", help="h264, hevc, vp9, av1, prores, ffv1, or an FFmpeg encoder's name")
    add("--pixel-format", metavar="NAME", help="such as yuv420p, which plays everywhere (default: the source's)")
    add("--quality", "--crf", metavar="CRF", type=int, help="lower is better, and 0 is lossless (h264's default: 16)")
    add("--encoder-option", metavar="KEY=VALUE", action="append", default=[], help="such as preset=slow; repeatable")
    add("--background", metavar="COLOUR", help="lay transparent frames on this (default: black, if alpha must go)")
    add(
        "--grain",
        choices=("auto", "off"),
        default="auto",
        help="auto gives new frames the source's grain, if it has any",
    )
    add("--no-sound", dest="sound", action="store_false", help="leave the sound out")

    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        default="swift",
        help="swift (the default), crisp or compact; a checkpoint; a run; a released model; or hf-hub:OWNER/NAME",
    )
    add("--ensemble", metavar="N", type=int, default=1, help="average 2, 4, 8 or 16 predictions")
    add("--tolerance", metavar="T", default="1/32", help="largest error in time, in source frames (default 1/32)")
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, xpu (default: the fastest)")
    add("--backend", default="auto", help="the operator's: cpu, triton, portable, reference (default: the fastest)")
    add("--precision", default="auto", help="float32, tf32, bfloat16, float16 (default: the fastest that is safe)")
    parser.add_plugins()
    return parser


def main(arguments: list[str]) -> None:
    parser = _parser()
    options = vars(parser.parse_intermixed_args(arguments))
    if wrong := [each for each in options["encoder_option"] if "=" not in each]:
        parser.error(f"--encoder-option takes KEY=VALUE, not {wrong[0]!r}")
    options["encoder_options"] = dict(each.lstrip("-").split("=", 1) for each in options.pop("encoder_option"))
    os.environ.setdefault("SVT_LOG", "1")  # The AV1 encoder prints a banner otherwise.
    import_torch_quickly()
    import_plugins(options.pop("plugin"))

    import cv2

    from sepconv_lab.checkpoints.model_files import load_model
    from sepconv_lab.convert import batch
    from sepconv_lab.convert.paths import Inputs, find_inputs, find_recursively
    from sepconv_lab.utils.memory import reuse_freed_memory

    reuse_freed_memory()
    cv2.setNumThreads(1)  # The frames already fill the cores, on which its idle threads would spin.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it too leaves things in good order.
    source, output = options.pop("source"), options.pop("output")
    folder, root = Path(output).expanduser(), Path(source[0]).expanduser()
    is_folder, is_recursive = len(source) == 1 and root.is_dir(), options.pop("recursive")
    if is_recursive and not is_folder:
        raise InputError("--recursive takes one folder")
    inputs = Inputs("many", find_recursively(root, folder)) if is_recursive else find_inputs(source)
    if not inputs.paths:
        raise InputError(f"{root} holds no videos, at any depth")
    if inputs.kind != "many":
        _convert(options, source, output)
        return
    if (
        is_folder
        and not is_recursive
        and (deeper := [each for each in find_recursively(root, folder) if each.parent != root])
    ):
        logger.warning("%d videos in subfolders are left out, such as %s: add --recursive", len(deeper), deeper[0])
    targets = batch.output_names(inputs.paths, folder, options.pop("format"), root if is_recursive else None)
    flags = {"detect_cuts": "no-cut-detection", "sound": "no-sound", "encoder_options": "encoder-option"}
    settings = {f"--{flags.get(key, key).replace('_', '-')}": str(value) for key, value in options.items()}
    if options["deinterlace"] is None:
        del settings["--deinterlace"]
    for name in ("--overwrite", "--device", "--backend"):
        del settings[name]
    if (checkpoint := Path(options["model"]).expanduser()).exists():  # It may be trained again under the same name.
        settings["weights"] = batch.stamp(checkpoint)
    options["model"] = load_model(options["model"])

    def convert(source: Path, target: Path, overwrite: bool) -> None:
        _convert(options | {"overwrite": overwrite}, source, target)

    batch.convert_all(inputs.paths, targets, options["overwrite"], settings, convert)


def _convert(options: dict[str, Any], source: Any, output: Any) -> None:
    from sepconv_lab.convert.api import interpolate_file

    try:
        summary = interpolate_file(source, output, **options, show_progress=True)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise InputError(
                "out of memory: try a smaller --ensemble, --precision bfloat16, or --device cpu"
            ) from error
        raise
    damaged = summary.damaged_places
    logger.info(
        "Wrote %s: %d frames from %d, %d cuts held, %.1f s in the model%s",
        output, summary.output_frames, summary.source_frames, summary.cuts, summary.model_seconds,
        f"; got past damage in {damaged} place{'s' * (damaged > 1)}" if damaged else "",
    )  # fmt: skip
