"""A saved W&B view that compares runs."""

from typing import Any


def build_workspace(entity: str, project: str) -> Any:
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as ws

    from sepconv_lab.data.benchmarks.catalogue import NAMES as benchmarks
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
