"""`sepconv-lab upload`."""

from pathlib import Path

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.runs.tracking import account


def main(arguments: list[str]) -> None:
    parser = Parser("upload", "Log runs to W&B, with their curves, their tables and a dashboard. Nothing is trained.")
    parser.add_argument("sources", nargs="+", type=Path, metavar="SOURCE", help="runs, a sweep's folder, or an archive")
    parser.add_destination()
    parser.add_argument("--offline", action="store_true", help="only write W&B's files (default: if not logged in)")
    options = parser.parse_intermixed_args(arguments)

    from sepconv_lab.jobs.upload import upload
    from sepconv_lab.report.pooling import finished_runs

    runs = finished_runs([source.expanduser() for source in options.sources])
    upload(runs, account.Request("offline" if options.offline else "auto", options.project, options.entity))
