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
    from sepconv_lab.report.pooling import finished_runs
    from sepconv_lab.report.records import ARCHIVE_SUFFIX

    output = options.output.expanduser()
    if not output.name.endswith(ARCHIVE_SUFFIX):
        parser.error(f"{output} must end in {ARCHIVE_SUFFIX}")
    sources = [path.expanduser() for path in options.runs]
    runs = finished_runs(sources)
    if output.exists() and not options.overwrite:  # An archive may be all that is left of a run.
        with_its_scores = finished_runs([*sources, output])
        others = len(with_its_scores) - len(runs)
        if others:
            raise InputError(f"{output} holds {others} other runs: name it among the sources too, or add --overwrite")
        runs = with_its_scores
    write_outputs({output: as_archive(runs)}, overwrite=True)
    print(f"Wrote {len(runs)} run{'s' * (len(runs) > 1)} to {output}")
