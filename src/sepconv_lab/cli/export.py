"""`sepconv-lab export`."""

import logging
from pathlib import Path

from sepconv_lab.cli.arguments import Parser, import_plugins
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.startup import import_torch_quickly

_ABOUT = """\
The file takes frame0 and frame1, RGB floats in 0..1 of shape [B, 3, H, W] and of any size, and returns frame.
A model that takes a time also has t, of shape [1].
It appears only once it has matched the model at sizes that the export never saw.
"""


def main(arguments: list[str]) -> None:
    parser = Parser("export", "Write a model as ONNX or as a torch.export program.", _ABOUT)
    parser.add_argument(
        "model", metavar="MODEL", help="a checkpoint, a run folder, or a name such as sepconv_plus_plus"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="ends in .onnx or .pt2")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.add_plugins()
    options = parser.parse_intermixed_args(arguments)
    target = options.output.expanduser()
    if target.suffix.lower() not in (".onnx", ".pt2"):
        raise InputError(f"cannot tell the format of {target}: its name must end in .onnx or .pt2")
    if target.is_dir():
        raise InputError(f"{target} is a folder: choose another output")
    if target.exists() and not options.overwrite:
        raise InputError(f"{target} exists: add --overwrite to replace it")
    import_torch_quickly()
    import_plugins(options.plugin)

    from sepconv_lab.checkpoints.model_files import load_model
    from sepconv_lab.inference.export import export

    error = export(load_model(options.model), target)
    logging.getLogger(__name__).info("Wrote %s, which is within %.0e of the model", target, error)
