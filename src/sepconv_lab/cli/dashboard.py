"""`sepconv-lab dashboard`."""

from pathlib import Path

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.runs.tracking import account, logged_keys
from sepconv_lab.runs.tracking.dashboard import USUAL_KEYS, build_workspace, save_dashboard
from sepconv_lab.utils.errors import InputError


def main(arguments: list[str]) -> None:
    parser = Parser("dashboard", "Save a W&B view with the tables, curves and pictures that your runs have logged.")
    parser.add_argument("runs", nargs="?", type=Path, help="the folder that holds them (default: runs)")
    parser.add_destination()
    parser.add_argument("--json", action="store_true", help="print the view, with no account and no network")
    options = parser.parse_args(arguments)
    if options.runs and not options.runs.expanduser().is_dir():
        raise InputError(f"no such folder: {options.runs}")

    from sepconv_lab.runs.labels import table_kinds

    request = account.Request(project=options.project, entity=options.entity)
    keys = logged_keys.under((options.runs or Path("runs")).expanduser(), request.destination)
    keys |= logged_keys.under(account.upload_folder(), request.destination)
    keys = keys or set(USUAL_KEYS)
    if options.json:
        entity, _, project = request.destination.partition("/")
        workspace = build_workspace(entity or "you", project, keys, table_kinds())
        print(workspace._to_model().spec.model_dump_json(by_alias=True, exclude_none=True, indent=1))
    else:
        print(save_dashboard(request, keys, table_kinds()))
