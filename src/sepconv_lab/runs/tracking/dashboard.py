"""A saved W&B view: the tables and their gains first, then curves by row, then pictures."""

import contextlib
import re
from collections.abc import Collection
from typing import Any

from sepconv_lab.runs.tracking import account
from sepconv_lab.utils.errors import InputError, first_line

# What a sweep of Table 1 logs with the default data and benchmark.
USUAL_KEYS = (
    "ablation/psnr",
    "ablation/gains",
    "validation/psnr",
    "validation/motion_gain",
    "train/l1",
    "pictures/prediction",
    "pictures/error",
    "pictures/kernels",
    "train/lr",
    "train/gradient_norm",
    "speed/samples_per_second",
    "speed/data_wait",
)
_CURVES = {
    "validation/frame_psnr": "Validation PSNR on whole frames, dB",
    "validation/psnr": "Validation PSNR on crops, dB",
    "validation/motion_gain": "Gain over blending on slow pans, dB (under 4 is the plateau)",
    "train/l1": "Training loss (colour L1)",
}
_HEALTH = {
    "train/lr": "Learning rate",
    "train/gradient_norm": "Gradient norm",
    "speed/samples_per_second": "Samples per second",
    "speed/data_wait": "Share of the time spent waiting for data",
}
_VIEW = "sepconvlab"  # In its address. Saving again replaces the view of this name.


def build_workspace(entity: str, project: str, keys: Collection[str], tables: Collection[str]) -> Any:
    """With a panel for each of these keys that is worth one. `tables` are the kinds that a report has."""
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as ws

    def curves(titles: dict[str, str]) -> list[Any]:
        by_row: dict[str, Any] = {"groupby": "row", "groupby_aggfunc": "mean", "groupby_rangefunc": "minmax"}
        return [
            panels.LinePlot(title=title, x="step", y=[key], **by_row) for key, title in titles.items() if key in keys
        ]

    sections: dict[str, list[Any]] = {}
    scores = [key.removesuffix("/psnr") for key in sorted(keys) if re.fullmatch(r"[^/]+/psnr", key)]
    for name in scores:
        if re.sub(r"-\d+$", "", name) not in tables:
            continue
        for title, prefix in _studies(name, keys).items():
            sections[title] = [panels.WeavePanelSummaryTable(table_name=f"{prefix}/psnr")]
            if f"{prefix}/gains" in keys:
                gains = panels.MediaBrowser(title="Gains, with 95% intervals", media_keys=[f"{prefix}/gains"])
                sections[title].append(gains)
    sections = dict(sorted(sections.items(), key=lambda section: not section[0].startswith("Table 1")))

    sections["Curves: the mean of each row's seeds, and their range"] = curves(_CURVES)
    sections["Pictures"] = [
        panels.MediaBrowser(title=key.replace("_", " ").replace("/", ": "), media_keys=[key])
        for key in sorted(keys)
        if re.search(r"pictures/(prediction|error|kernels)$", key)
    ]
    sections["Benchmarks"] = [
        panels.BarPlot(title=f"PSNR on {name}, dB", metrics=[f"{name}/psnr"], groupby="row", groupby_aggfunc="mean")
        for name in scores
        if f"{name}/count" in keys
    ]
    watched = {key: key for key in sorted(keys) if re.fullmatch(r"loss/.*|during_training/.*/psnr", key)}
    sections["Training"] = curves(_HEALTH | watched)

    # With no filter: the run that holds the tables has no curves, and so is in no other panel.
    runs = ws.RunsetSettings(
        groupby=[ws.Config("row")], pinned_columns=["run:displayName", "summary:plateaued", "summary:came_apart"]
    )
    return ws.Workspace(
        entity=entity,
        project=project,
        name="sepconv-lab",
        sections=[
            ws.Section(
                name=name,
                panels=content,
                is_open=name != "Training",
                layout_settings=ws.SectionLayoutSettings(columns=2),
            )
            for name, content in sections.items()
            if content
        ],
        settings=ws.WorkspaceSettings(x_axis="step", max_runs=50),
        runset_settings=runs,
    )


def _studies(name: str, keys: Collection[str]) -> dict[str, str]:
    """Returns a title and the start of the keys for each study that has this table."""
    studies = {}
    for key in sorted(keys):
        match = re.fullmatch(rf"{re.escape(name)}/([^/]+)/psnr", key)
        if match:
            studies[f"{_table_title(name)}: {match[1]}"] = f"{name}/{match[1]}"
    return studies or {_table_title(name): name}


def _table_title(name: str) -> str:
    kind, _, number = name.partition("-")
    title = "Table 1, beside the paper's" if kind == "ablation" else f"Table: {kind.replace('_', ' ')}"
    return f"{title} ({number})" if number else title


def save_dashboard(request: account.Request, keys: Collection[str], tables: Collection[str]) -> str:
    """Returns its address."""
    import wandb_workspaces.workspaces as ws

    with account.using_wandb():
        obstacle = account.obstacle_to_going_online()
        if obstacle:
            raise InputError(f"a dashboard is saved on W&B's server, and {obstacle}: connect, and run `wandb login`")
        try:
            workspace = build_workspace(account.entity_of(request), account.project_of(request), keys, tables)
            # The library can make a view only under a random name, which would add a copy each time.
            workspace._internal_name = f"nw-{_VIEW}-v"
            with contextlib.suppress(ValueError):  # There is none yet.
                workspace._internal_id = ws.Workspace.from_url(workspace.url)._internal_id
            return workspace.save().url
        except Exception as error:  # The client raises its transport's errors as they come.
            raise InputError(f"W&B did not save the dashboard: {first_line(error)}") from error
