"""`sepconv-lab archive`."""

from pathlib import Path

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.outputs import write_outputs


def main(arguments: list[str]) -> None:
    parser = Parser("archive", "A study's settings, curves and scores as one file, with no weights and no local path.")
    parser.add_argument("runs", nargs="+", type=Path, help="run folders, sweeps, archives, or folders that hold them")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="STUDY.jsonl.xz")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that holds anything else")
    options = parser.parse_intermixed_args(arguments)

    from sepconv_lab.report.archive import as_archive
    from sepconv_lab.report.pooling import find_runs
    from sepconv_lab.report.records import ARCHIVE_SUFFIX, read_archive

    output = options.output.expanduser()
    if not output.name.endswith(ARCHIVE_SUFFIX):
        parser.error(f"{output} must end in {ARCHIVE_SUFFIX}")
    runs = [run for run in find_runs(path.expanduser() for path in options.runs) if run.results or run.curves]
    if not runs:
        raise InputError(f"no finished runs in {', '.join(map(str, options.runs))}")
    if output.exists() and not options.overwrite:  # An archive may be all that is left of a run.
        lost = {run.record["id"] for run in read_archive(output)} - {run.record["id"] for run in runs}
        if lost:
            raise InputError(
                f"{output} holds {len(lost)} other runs: name it among the sources too, or add --overwrite"
            )
    write_outputs({output: as_archive(runs)}, overwrite=True)
    print(f"Wrote {len(runs)} run{'s' * (len(runs) > 1)} to {output}")
