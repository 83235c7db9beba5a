"""`sepconv-lab download`."""

import os
from pathlib import Path

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.data.benchmarks.download import ARCHIVES, download

_SIZES = """\
  middlebury          the 12 scenes with public ground truth
  middlebury_hidden   the inputs of the hidden test, for save_predictions=middlebury
  vimeo90k            training and test triplets: 33 GB, and twice that while unpacking; non-commercial use
  vimeo90k_test       the test triplets alone: 1.7 GB
  xiph                the first 100 frames of eight 4K clips: 21 GB
  ucf101              has no direct URL: prints directions, or unpacks the archive once you have it
"""


def main(arguments: list[str]) -> None:
    parser = Parser("download", "Fetch, check and unpack data sets. Running it again continues.", _SIZES)
    parser.add_argument("names", nargs="+", metavar="NAME", choices=[*ARCHIVES, "xiph", "ucf101"])
    default_root = os.environ.get("SEPCONV_LAB_DATA") or "data"
    parser.add_argument("--data-root", type=Path, default=default_root, help="default: $SEPCONV_LAB_DATA, else ./data")
    options = parser.parse_intermixed_args(arguments)
    for name in options.names:
        download(name, options.data_root.expanduser())
