"""`sepconv-lab report`."""

from pathlib import Path

from sepconv_lab.arguments import Parser, import_plugins
from sepconv_lab.errors import InputError


def main(arguments: list[str]) -> None:
    parser = Parser("report", "Tables, plots and a picture viewer from any runs, finished or not.")
    parser.add_argument(
        "runs", nargs="+", type=Path, help="run folders, archives of records, or folders that hold them"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("report"), help="a folder (default: report)")
    parser.add_argument(
        "--table",
        action="append",
        metavar="NAME",
        default=[],
        help="a sweep's name, or search (default: all that the runs fill)",
    )
    parser.add_plugins()
    parser.add_argument("--data-root", type=Path, help="where the benchmarks are, if they have moved")
    parser.add_argument("--pictures", type=int, default=4, metavar="N", help="samples in the viewer; 0 leaves it out")
    options = parser.parse_intermixed_args(arguments)
    if not 0 <= options.pictures <= 100:
        parser.error("--pictures must be from 0 to 100")

    from sepconv_lab.report.kinds import table_kinds
    from sepconv_lab.report.records import find_runs

    for kind in set(options.table) - set(table_kinds()):
        parser.error(f"--table {kind}: choose from {', '.join(table_kinds())}")
    import_plugins(options.plugin)

    if not (runs := find_runs(options.runs)):
        raise InputError(f"no runs in {', '.join(map(str, options.runs))}")

    from sepconv_lab.report.build import make_report

    make_report(runs, options.output, options.table, options.data_root, options.pictures)
