"""`sepconv-lab dashboard`: a saved W&B view that compares runs."""

from typing import Any

from sepconv_lab.arguments import Parser
from sepconv_lab.errors import InputError, first_line


def build_workspace(entity: str, project: str) -> Any:
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as ws

    from sepconv_lab.data.benchmarks import NAMES as benchmarks
    from sepconv_lab.nn.technique import built_in_techniques

    flags = [f"techniques.{each.name}" for each in built_in_techniques()]
    curves = "train/l1", "train/loss", "validation/psnr", "validation/frame_psnr", "validation/ssim", "train/lr"
    health = "train/gradient_norm", "train/motion_curriculum", "speed/samples_per_second", "speed/data_wait"
    kinds = "prediction", "error", "kernels"
    sections = {
        "Scores": [
            panels.BarPlot(title=f"{name} {metric.upper()}", metrics=[f"{name}/{metric}"])
            for metric in ("psnr", "ssim")
            for name in benchmarks
        ],
        "Curves": [panels.LinePlot(title=name, x="step", y=[name]) for name in curves],
        "Training": [
            panels.LinePlot(title="Terms of the loss", x="step", metric_regex="^loss/"),
            panels.LinePlot(title="Benchmarks, only to watch", x="step", metric_regex="^during_training/.*/psnr$"),
            *(panels.LinePlot(title=name, x="step", y=[name]) for name in health),
            panels.MediaBrowser(media_keys=[f"pictures/{kind}" for kind in kinds], num_columns=3),
        ],
        "Pictures": [
            panels.MediaBrowser(media_keys=[f"{name}_pictures/{kind}" for kind in kinds], num_columns=3)
            for name in benchmarks
        ],
    }
    # Seeds of one setting are shown together, and nothing else is.
    runs = ws.RunsetSettings(
        filters=[ws.Metric("JobType") != "summary"],
        groupby=[ws.Config("row")],
        pinned_columns=["run:displayName", *(f"config:{flag}" for flag in flags)],
    )
    return ws.Workspace(
        entity=entity,
        project=project,
        name="sepconv-lab",
        sections=[
            ws.Section(name=name, panels=list(content), is_open=name != "Pictures")
            for name, content in sections.items()
        ],
        settings=ws.WorkspaceSettings(x_axis="step"),
        runset_settings=runs,
    )


def main(arguments: list[str]) -> None:
    parser = Parser("dashboard", "Save a W&B view that compares runs. It needs a login and a connection.")
    parser.add_argument("--project", help="default: W&B's own setting, or else sepconv-lab")
    parser.add_argument("--entity", help="a user or team (default: yours)")
    options = parser.parse_args(arguments)

    from sepconv_lab.tracking import account

    with account.using_wandb():
        if obstacle := account.obstacle_to_going_online():
            raise InputError(f"a dashboard is saved on W&B's server, and {obstacle}: connect, and run `wandb login`")
        try:
            request = account.Request(project=options.project, entity=options.entity)
            print(build_workspace(account.entity_of(request), account.project_of(request)).save().url)
        except Exception as error:  # The client raises its transport's errors as they come.
            raise InputError(f"W&B did not save the dashboard: {first_line(error)}") from error
