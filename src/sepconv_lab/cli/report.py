"""`sepconv-lab report`."""

from pathlib import Path

from sepconv_lab.cli.arguments import Parser, import_plugins
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import shell_command

_ROWS = "A ROW is its label, a word or value from it, an +ablation= name, an architecture, or a run's folder."


def main(arguments: list[str]) -> None:
    parser = Parser("report", "Tables, plots and a picture viewer from any runs, finished or not.")
    parser.add_argument("runs", nargs="+", type=Path, help="run folders, sweeps, archives, or folders that hold them")
    parser.add_argument("-o", "--output", type=Path, default=Path("report"), help="a folder (default: report)")
    parser.add_argument("--overwrite", action="store_true", help="replace files that are not an earlier report's")
    parser.add_argument(
        "--table",
        action="append",
        metavar="NAME",
        default=[],
        help="a sweep's name, or search (default: all that the runs fill)",
    )
    add = parser.add_argument_group("for your own paper", _ROWS).add_argument
    add("--baseline", metavar="ROW", help="measure every gain, with its interval, from this row")
    add("--row", action="append", default=[], help="show only these rows, in this order; repeatable")
    add("--label", action="append", default=[], nargs=2, metavar=("ROW", "TEXT"), help="rename a row; repeatable")
    add("--math-label", action="append", default=[], nargs=2, metavar=("ROW", "TEXT"), help="the same, with $maths$")
    add("--column", action="append", default=[], metavar="BENCHMARK", help="show only these; repeatable")
    add("--metric", action="append", default=[], help="show only these; repeatable")
    add("--cost", action="store_true", help="show parameters and time beside the scores")
    add("--profile", type=Path, metavar="FILE", help="the same, with the figures of `sepconv-lab profile --json`")
    parser.add_plugins()
    parser.add_argument("--data-root", type=Path, help="where the benchmarks are, if they have moved")
    parser.add_argument("--pictures", type=int, default=4, metavar="N", help="samples in the viewer; 0 leaves it out")
    options = parser.parse_intermixed_args(arguments)
    if not 0 <= options.pictures <= 100:
        parser.error("--pictures must be from 0 to 100")

    from sepconv_lab.report.pooling import find_runs
    from sepconv_lab.runs.labels import table_kinds

    for kind in set(options.table) - set(table_kinds()):
        parser.error(f"--table {kind}: choose from {', '.join(table_kinds())}")
    import_plugins(options.plugin)

    if not (runs := find_runs(options.runs)):
        raise InputError(f"no runs in {', '.join(map(str, options.runs))}")

    from sepconv_lab.report.build import make_sections, write_report
    from sepconv_lab.report.choices import Choices, math_label, read_profiles

    labels = dict(options.label) | {row: math_label(text) for row, text in options.math_label}
    profiles = read_profiles(options.profile) if options.profile else []
    choices = Choices(options.baseline, options.row, labels, options.column, options.metric, options.cost, profiles)
    sections = make_sections(runs, options.table, options.data_root, options.pictures, choices=choices)
    command = shell_command(["sepconv-lab", "report", *arguments])
    write_report(sections, options.output.expanduser(), command, options.overwrite)
