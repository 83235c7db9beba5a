"""`sepconv-lab report`."""

from pathlib import Path

from sepconv_lab.arguments import Parser
from sepconv_lab.errors import InputError

_TABLES = ("ablation", "ensemble", "methods", "leave_one_out", "factorial", "input_norm", "warm_up")


def main(arguments: list[str]) -> None:
    parser = Parser("report", "Tables, plots and a picture viewer from any runs, finished or not.")
    parser.add_argument("runs", nargs="+", type=Path, help="run folders, or folders that hold them")
    parser.add_argument("-o", "--output", type=Path, default=Path("report"), help="a folder (default: report)")
    parser.add_argument("--table", action="append", choices=_TABLES, default=[], help="default: all that the runs fill")
    parser.add_argument("--data-root", type=Path, help="where the benchmarks are, if they have moved")
    parser.add_argument("--pictures", type=int, default=4, metavar="N", help="samples in the viewer; 0 leaves it out")
    options = parser.parse_intermixed_args(arguments)
    if not 0 <= options.pictures <= 100:
        parser.error("--pictures must be from 0 to 100")

    from sepconv_lab.report.records import find_runs

    if not (runs := find_runs(options.runs)):
        raise InputError(f"no runs in {', '.join(map(str, options.runs))}")

    from sepconv_lab.report.build import make_report

    make_report(runs, options.output, options.table, options.data_root, options.pictures)
