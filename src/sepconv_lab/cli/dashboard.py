"""`sepconv-lab dashboard`."""

from sepconv_lab.cli.arguments import Parser
from sepconv_lab.runs.tracking import account
from sepconv_lab.runs.tracking.dashboard import build_workspace
from sepconv_lab.utils.errors import InputError, first_line


def main(arguments: list[str]) -> None:
    parser = Parser("dashboard", "Save a W&B view that compares runs. It needs a login and a connection.")
    parser.add_argument("--project", help="default: W&B's own setting, or else sepconv-lab")
    parser.add_argument("--entity", help="a user or team (default: yours)")
    options = parser.parse_args(arguments)

    with account.using_wandb():
        if obstacle := account.obstacle_to_going_online():
            raise InputError(f"a dashboard is saved on W&B's server, and {obstacle}: connect, and run `wandb login`")
        try:
            request = account.Request(project=options.project, entity=options.entity)
            print(build_workspace(account.entity_of(request), account.project_of(request)).save().url)
        except Exception as error:  # The client raises its transport's errors as they come.
            raise InputError(f"W&B did not save the dashboard: {first_line(error)}") from error
