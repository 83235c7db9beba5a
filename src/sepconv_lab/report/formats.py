"""Tables for the terminal, Markdown, LaTeX and CSV. In each, a user's text stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

from sepconv_lab.report.sheets import GAP, Sheet, sheets
from sepconv_lab.report.table import MathLabel, Table, gain
from sepconv_lab.report.verdicts import verdict
from sepconv_lab.utils.progress import aligned, printable

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
    },
    **{"|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$", "†": r"$\dagger$", "§": r"\S{}"},
    "‡": r"$\ddagger$",
}
_FORMULA = re.compile(r"[\t\r\n]|[\s\u200b\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # With the signs' full-width forms.


def terminal(tables: Sequence[Table]) -> str:
    parts = []
    for table in tables:
        parts.append(f"{table.title}\n{printable(table.setting)}")
        for sheet in sheets(table):
            notes = [] if "SSIM" in sheet.title else sheet.notes
            parts.append(
                "\n".join([aligned([list(map(printable, row)) for row in (sheet.headings, *sheet.rows)]), *notes])
            )
    return "\n\n".join(parts)


def markdown(tables: Sequence[Table], figures: Sequence[Sequence[str]]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))

    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(escape, cells)) + " |"

    parts = []
    for table, files in zip(tables, figures, strict=True):
        parts += [f"## {table.title}", f"Setting: {escape(table.setting)}."]
        for sheet in sheets(table):
            rule = "| --- |" + " ---: |" * (len(sheet.headings) - 1)
            parts += [f"### {sheet.title}", "\n".join([line(sheet.headings), rule, *map(line, sheet.rows)])]
            parts += ["Notes. " + escape(" ".join(sheet.notes))] if sheet.notes else []
        parts += [f"![{name.removesuffix('.png')}]({name})" for name in files]
    return "\n\n".join(parts) + "\n"


def _latex_text(text: str) -> str:
    """pdfLaTeX stops at most characters outside Latin-1, so those are written as their code points."""
    characters = unicodedata.normalize("NFC", printable(text))
    return "".join(
        _LATEX.get(each, each if ord(each) < 128 or (0xC0 <= ord(each) <= 0xFF) else f"(U+{ord(each):04X})")
        for each in characters
    )


def _latex_cell(cell: str, is_best: bool = False) -> str:
    if isinstance(cell, MathLabel):
        return "$".join(part if index % 2 else _latex_text(part) for index, part in enumerate(cell.split("$")))
    text = re.sub(r"^-(?=\d)", "$-$", _latex_text(cell))
    return re.sub(r"^\S+", r"\\textbf{\g<0>}", text) if is_best else text


def _latex_sheet(table: Table, sheet: Sheet) -> list[str]:
    def line(cells: Sequence[str], row: int = -1) -> str:
        written = (_latex_cell(cell, (row, column) in sheet.best) for column, cell in enumerate(cells))
        return " & ".join(written) + r" \\"

    caption = _latex_text(" ".join([f"{table.title}: {sheet.title}.", f"{table.setting}.", *sheet.notes]))
    for label in (row.label for row in table.rows if isinstance(row.label, MathLabel)):
        caption = caption.replace(_latex_text(label), _latex_cell(label))
    spans, rules, first = [], "", 1
    for group, names in sheet.groups:
        spans.append(rf"\multicolumn{{{len(names)}}}{{c}}{{{_latex_text(group)}}}")
        rules += rf"\cmidrule(lr){{{first}-{first + len(names) - 1}}}" if group else ""
        first += len(names)
    return [
        r"\begin{table}[p]\centering",
        rf"\caption{{{caption}}}",
        rf"\sbox0{{\begin{{tabular}}{{l{'r' * (first - 2)}}}",
        r"\toprule",
        " & ".join(spans) + r" \\" + rules,
        line([name for _, names in sheet.groups for name in names]),
        r"\midrule",
        *(line(cells, row) for row, cells in enumerate(sheet.rows)),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\ifdim\ht0>0.42\textheight\sbox0{\resizebox*{!}{0.84\textheight}{\usebox0}}\fi",
        r"\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi",
        r"\end{table}",
        "",
    ]


def latex(tables: Sequence[Table]) -> str:
    """A whole document, whose `table` environments need only booktabs and graphicx."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[T1]{fontenc}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{amsmath,amssymb,booktabs,graphicx}",
        r"\begin{document}",
        "",
    ]
    for table in tables:
        lines += [*(line for sheet in sheets(table) for line in _latex_sheet(table, sheet)), r"\clearpage"]
    return "\n".join([*lines, r"\end{document}", ""])


def as_numbers(sheet: Sheet) -> tuple[list[str], list[list[object]]]:
    """For a table that can be sorted and plotted. A margin, and any remark on a number, get columns of their own."""
    columns: dict[str, list[object]] = {}
    headings = [f"{group} {name}".strip() or "row" for group, names in sheet.groups for name in names]
    for index, heading in enumerate(headings):
        cells = [row[index] for row in sheet.rows]
        found = [re.fullmatch(r"([-+]?[\d,]*\.?\d+)(?: ± ([\d.]+))?(?: (.*))?", cell) for cell in cells]
        if not index or not any(found):
            columns[heading] = [None if cell in ("", GAP) else cell for cell in cells]
            continue
        columns[heading] = [float(each[1].replace(",", "")) if each else None for each in found]
        margins: list[object] = [float(each[2]) if each and each[2] else None for each in found]
        remarks: list[object] = [
            each[3] if each else cell.strip(GAP) or None for each, cell in zip(found, cells, strict=True)
        ]
        extras = {f"{heading} ±": margins, f"{heading} remark": remarks}
        columns |= {name: values for name, values in extras.items() if any(each is not None for each in values)}
    return list(columns), list(map(list, zip(*columns.values(), strict=True)))


CSV_FIELDS = (
    "table",
    "setting",
    "row",
    "benchmark",
    "images",
    "metric",
    "seeds",
    "value",
    "gain",
    "low",
    "high",
    "paired_by",
    "excludes_zero",
    "published",
    "error",
    "parameters",
    "training_seconds",
    "seconds_per_frame",
    "stuck_seeds",
    "blending",
    "verdict",
    "validation_psnr",
    "came_apart_seeds",
)


def csv_rows(table: Table) -> list[dict[str, object]]:
    """One line for each row or effect, benchmark and metric, with nothing rounded."""
    lines = []
    entries = [(row.label, row, gain(row)) for row in table.rows]
    for label, row, effect in [*entries, *((f"effect: {each.label}", None, each) for each in table.factorial_effects)]:
        for column, metric in ((column, metric) for column in table.columns for metric in table.metrics):
            line: dict[str, object] = dict.fromkeys(CSV_FIELDS)
            line |= {
                "table": table.kind,
                "setting": table.setting,
                "row": label,
                "benchmark": column.label,
                "images": column.count,
                "metric": metric,
                "blending": table.blending(column, metric),
            }
            if row:
                line |= {
                    "seeds": len(row.by_seed(column, metric)),
                    "value": row.mean(column, metric),
                    "seconds_per_frame": row.mean(column, "seconds_per_frame"),
                }
                line |= {"parameters": row.cost("parameters"), "training_seconds": row.cost("training_seconds")}
                line["published"] = row.published.get(column.name) if metric == "psnr" and column.complete else None
                line["validation_psnr"] = row.validation
                line["stuck_seeds"] = sum(run.is_plateaued for run in (*row.scored, *row.left_out))
                line["came_apart_seeds"] = sum(run.came_apart for run in row.scored)
                line["error"] = "out of memory" if row.out_of_memory(column) else None
            if effect and (interval := effect.interval(column, metric)):
                line |= {
                    "gain": interval.mean,
                    "paired_by": interval.paired_by,
                    "excludes_zero": interval.excludes_zero,
                }
                line["verdict"] = verdict(interval) if metric == "psnr" and interval.deviation is not None else None
                if interval.margin is not None:
                    line |= {"low": interval.mean - interval.margin, "high": interval.mean + interval.margin}
            lines.append(line)
    return lines


def csv_text(tables: Sequence[Table]) -> str:
    def inert(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [CSV_FIELDS, *(map(inert, line.values()) for table in tables for line in csv_rows(table))]
    )
    return buffer.getvalue()
