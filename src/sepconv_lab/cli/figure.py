"""`sepconv-lab figure`."""

from pathlib import Path

from sepconv_lab.cli.arguments import Parser, import_plugins
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.outputs import refuse_to_replace, write_outputs

_EXAMPLE = "example:\n  sepconv-lab figure runs/RUN swift --frames 0.png 2.png --truth 1.png -o figure.pdf\n"
_MOST_MODELS = 16


def _parser() -> Parser:
    parser = Parser("figure", "Overlaid inputs, each model's crop, its error and the truth, side by side.", _EXAMPLE)
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a built-in or released model, blend, flow, a checkpoint or a run")
    add("--frames", nargs=2, type=Path, required=True, metavar=("A", "B"), help="the two inputs")
    add("--truth", type=Path, help="the frame between them, which adds errors and each crop's PSNR")
    add("-o", "--output", type=Path, required=True, help="a .pdf, .svg or .png file")
    add("--overwrite", action="store_true", help="replace a file that is not an earlier figure")
    add("--label", action="append", default=[], metavar="TEXT", help="each model's caption, in order; repeatable")
    add("--size", type=int, metavar="N", help="the crop's side (default: a quarter of the frame's height, or 64)")
    add("--at", nargs=2, type=int, metavar=("X", "Y"), help="its corner (default: where the models differ most)")
    add("--time", type=float, default=0.5, metavar="T", help="from 0 to 1 (default 0.5)")
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, xpu (default: the fastest)")
    parser.add_plugins()
    return parser


def _labels(models: list[str]) -> list[str]:
    """Returns each run's row, or its folder's name where that would not tell it from the others."""
    from sepconv_lab.runs import read
    from sepconv_lab.runs.labels import row_label

    names = []
    rows = []
    for model in models:
        path = Path(model)
        if path.name == "model.ckpt":
            path = path.parent
        names.append(path.stem if path.is_file() else path.absolute().name)
        rows.append(row_label(read(path / "run.json")) if (path / "run.json").is_file() else names[-1])
    return [row if rows.count(row) == 1 else name for row, name in zip(rows, names, strict=True)]


def main(arguments: list[str]) -> None:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    output, files = options.output.expanduser(), [*options.frames, *filter(None, [options.truth])]
    if (kind := output.suffix.lower()[1:]) not in ("pdf", "svg", "png"):
        parser.error(f"{output} must end in .pdf, .svg or .png")
    if output.exists() and any(each.exists() and output.samefile(each) for each in files):
        parser.error(f"{output} is one of the inputs")
    if len(options.models) > _MOST_MODELS or len(options.label) not in (0, len(options.models)):
        parser.error(f"give up to {_MOST_MODELS} models, and a --label for each or for none")
    if not 0 <= options.time <= 1 or (options.size is not None and options.size < 4):
        parser.error("--time must be from 0 to 1, and --size at least 4")
    if not options.overwrite:
        refuse_to_replace(output)
    import_plugins(options.plugin)

    import torch

    from sepconv_lab.data.benchmarks.samples import read_triplet
    from sepconv_lab.data.triplets import to_floats
    from sepconv_lab.evaluation.named import open_named
    from sepconv_lab.inference import devices
    from sepconv_lab.inference.any_time import at_time
    from sepconv_lab.inference.ensemble import Ensemble
    from sepconv_lab.report import figure, plots
    from sepconv_lab.utils.progress import progress

    first, last, truth, *_ = *to_floats(read_triplet([each.expanduser() for each in files])), None
    height, width = first.shape[1:]
    side = min(options.size or max(min(height, width) // 4, 64), height, width)
    if options.at and not (0 <= options.at[0] <= width - side and 0 <= options.at[1] <= height - side):
        raise InputError(f"a crop of {side} at {options.at[0]} {options.at[1]} leaves the frame of {width}x{height}")
    device, made = devices.choose_device(options.device), list[torch.Tensor]()
    methods = [open_named(name, device) for name in options.models]
    for name, method in zip(options.models, progress(methods, unit="model"), strict=True):
        with devices.inference(device, "float32"):
            pair = first[None].to(device), last[None].to(device)
            made.append(Ensemble().predict(*at_time(method, *pair, options.time))[0].float().cpu())
        if not made[-1].isfinite().all():
            raise InputError(f"{name} predicted NaN or infinity")
    crop = figure.most_different(made, first, last, truth, side)
    if options.at:
        crop = slice(None), slice(options.at[1], options.at[1] + side), slice(options.at[0], options.at[0] + side)
    with plots.styled():
        labelled = list(zip(options.label or _labels(options.models), made, strict=True))
        content = plots.encoded(figure.side_by_side(labelled, first, last, truth, crop), kind, 300)
    write_outputs({output: content}, options.overwrite)
    print(f"Wrote {output}, with the crop --at {crop[2].start} {crop[1].start} --size {side}")
