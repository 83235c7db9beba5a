"""Makes a report in every format."""

import base64
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np

from sepconv_lab.media.images import Picture, encode_picture
from sepconv_lab.report import formats, plots
from sepconv_lab.report.choices import Choices, chosen_tables
from sepconv_lab.report.comparisons import Comparison, compare
from sepconv_lab.report.records import Run
from sepconv_lab.report.sheets import sheets
from sepconv_lab.report.table import Table
from sepconv_lab.runs.provenance import git_commit
from sepconv_lab.utils.outputs import write_outputs
from sepconv_lab.utils.version import VERSION


@dataclass(frozen=True)
class Section:
    name: str
    table: Table
    plots: dict[str, bytes]  # By file name, each in every format.
    comparisons: list[Comparison]

    @property
    def figures(self) -> dict[str, bytes]:
        return {name: content for name, content in self.plots.items() if name.endswith(".png")}


def make_sections(
    runs: list[Run],
    kinds: Iterable[str] = (),
    data_root: Path | None = None,
    pictures: int = 4,
    device: str = "auto",
    backend: str = "auto",
    ranks: bool = False,
    choices: Choices | None = None,
) -> list[Section]:
    sections = []
    seen = Counter[str]()
    for table in chosen_tables(runs, list(kinds), ranks, choices or Choices()):
        seen[table.kind] += 1
        name = table.kind
        if seen[table.kind] > 1:
            name += f"-{seen[table.kind]}"
        drawn = {f"{name}-{file}": content for file, content in plots.figures(table).items()}
        sections.append(Section(name, table, drawn, compare(table, data_root, pictures, device, backend)))
    return sections


def write_report(sections: list[Section], folder: Path, command: str, overwrite: bool = False) -> None:
    tables = [section.table for section in sections]
    files = {
        "report.md": formats.markdown(tables, [list(section.figures) for section in sections]).encode(),
        "report.csv": formats.csv_text(tables).encode("utf-8-sig"),  # Excel needs the mark.
        "report.tex": formats.latex(tables).encode(),
        "report.html": page(sections, command).encode(),
    }
    for section in sections:
        files |= section.plots
    write_outputs({folder / name: content for name, content in files.items()}, overwrite)
    print("\n" + formats.terminal(tables))  # After the files, which a closed pipe then cannot cost.
    print(f"\nReport: {folder / 'report.html'}, with .md, .csv and .tex beside it", flush=True)


def _data_url(image: bytes | np.ndarray) -> str:
    png = image if isinstance(image, bytes) else encode_picture(Picture(np.ascontiguousarray(image)), ".png")
    return "data:image/png;base64," + base64.b64encode(png).decode()


def page(sections: list[Section], command: str = "") -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"data_url": _data_url, "sheets": sheets}
    runs = [run for section in sections for run in section.table.runs]
    commits = {attempt.get("git_commit") for run in runs for attempt in run.record.get("attempts", ())}
    version = VERSION
    own_commit = git_commit()
    if own_commit:
        version += f" at commit {_shortened(own_commit)}"
    return environment.get_template("report.html").render(
        sections=sections, command=command, version=version, commits=sorted(map(_shortened, filter(None, commits)))
    )


def _shortened(commit: str) -> str:
    return commit[:7] + " with local edits" * commit.endswith("-dirty")
