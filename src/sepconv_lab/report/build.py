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
from sepconv_lab.utils import storage


@dataclass(frozen=True)
class Section:
    name: str
    table: Table
    figures: dict[str, bytes]  # PNG, by file name.
    comparisons: list[Comparison]


def make_report(
    runs: list[Run],
    folder: Path,
    kinds: Iterable[str] = (),
    data_root: Path | None = None,
    pictures: int = 4,
    device: str = "auto",
    backend: str = "auto",
    ranks: bool = False,
    choices: Choices | None = None,
) -> list[Section]:
    tables = chosen_tables(runs, list(kinds), ranks, choices or Choices())
    sections, seen = [], Counter[str]()
    plot_files: dict[str, bytes] = {}
    for table in tables:
        seen[table.kind] += 1
        name = table.kind + (f"-{seen[table.kind]}" if seen[table.kind] > 1 else "")
        drawn = {f"{name}-{file}": content for file, content in plots.figures(table).items()}
        figures, plot_files = {file: each for file, each in drawn.items() if file.endswith(".png")}, plot_files | drawn
        sections.append(Section(name, table, figures, compare(table, data_root, pictures, device, backend)))
    files = {
        "report.md": formats.markdown(tables, [list(section.figures) for section in sections]).encode(),
        "report.csv": formats.csv_text(tables).encode("utf-8-sig"),  # Excel needs the mark.
        "report.tex": formats.latex(tables).encode(),
        "report.html": _page(sections).encode(),
        **plot_files,
    }
    for name, content in files.items():
        storage.write_bytes(folder / name, content)
    print("\n" + formats.terminal(tables))  # After the files, which a closed pipe then cannot cost.
    print(f"\nReport: {folder / 'report.html'}, with .md, .csv and .tex beside it", flush=True)
    return sections


def _data_url(image: bytes | np.ndarray) -> str:
    png = image if isinstance(image, bytes) else encode_picture(Picture(np.ascontiguousarray(image)), ".png")
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _page(sections: list[Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"data_url": _data_url, "sheets": sheets}
    return environment.get_template("report.html").render(sections=sections)
