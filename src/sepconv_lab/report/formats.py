"""Tables for the terminal, Markdown, LaTeX and CSV. In each, a user's text stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from itertools import product

from sepconv_lab.report.records import Column
from sepconv_lab.report.sheets import GAP, Sheet, sheets
from sepconv_lab.report.table import Effect, MathLabel, Row, Table, gain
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
_NUMBER = re.compile(r"([-+]?[\d,]*\.?\d+)(?: ± ([\d.]+))?(?: (.*))?")  # With its margin and a remark.
_FORMULA = re.compile(r"[\t\r\n]|[\s\u200b\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # With the signs' full-width forms.


def terminal(tables: Sequence[Table]) -> str:
    parts = []
    for table in tables:
        parts.append(f"{table.title}\n{printable(table.setting)}")
        for sheet in sheets(table):
            lines = [aligned([list(map(printable, row)) for row in (sheet.headings, *sheet.rows)])]
            if "SSIM" not in sheet.title:  # Its notes are those of PSNR.
                lines += sheet.notes
            parts.append("\n".join(lines))
    return "\n\n".join(parts)


def markdown(tables: Sequence[Table], figures: Sequence[Sequence[str]]) -> str:
    """Returns the tables, each followed by its list of `figures`, which are the names of files."""
    parts = []
    for table, files in zip(tables, figures, strict=True):
        parts += [f"## {table.title}", f"Setting: {_markdown_text(table.setting)}."]
        for sheet in sheets(table):
            rule = "| --- |" + " ---: |" * (len(sheet.headings) - 1)
            lines = [_markdown_line(sheet.headings), rule, *map(_markdown_line, sheet.rows)]
            parts += [f"### {sheet.title}", "\n".join(lines)]
            if sheet.notes:
                parts.append("Notes. " + _markdown_text(" ".join(sheet.notes)))
        for name in files:
            parts.append(f"![{name.removesuffix('.png')}]({name})")
    return "\n\n".join(parts) + "\n"


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def _markdown_line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(map(_markdown_text, cells)) + " |"


def _latex_text(text: str) -> str:
    """Escapes a text. pdfLaTeX stops at most characters outside Latin-1, so those become their code points."""
    written = ""
    for character in unicodedata.normalize("NFC", printable(text)):
        if character in _LATEX:
            written += _LATEX[character]
        elif character.isascii() or 0xC0 <= ord(character) <= 0xFF:
            written += character
        else:
            written += f"(U+{ord(character):04X})"
    return written


def _latex_cell(cell: str, is_best: bool = False) -> str:
    if isinstance(cell, MathLabel):
        parts = cell.split("$")
        parts[::2] = map(_latex_text, parts[::2])  # The others are maths.
        return "$".join(parts)
    text = re.sub(r"^-(?=\d)", "$-$", _latex_text(cell))
    if is_best:
        return re.sub(r"^\S+", r"\\textbf{\g<0>}", text)
    return text


def _latex_sheet(table: Table, sheet: Sheet) -> list[str]:
    def line(cells: Sequence[str], row: int = -1) -> str:
        written = (_latex_cell(cell, (row, column) in sheet.best) for column, cell in enumerate(cells))
        return " & ".join(written) + r" \\"

    caption = _latex_text(" ".join([f"{table.title}: {sheet.title}.", f"{table.setting}.", *sheet.notes]))
    for row in table.rows:
        if isinstance(row.label, MathLabel):
            caption = caption.replace(_latex_text(row.label), _latex_cell(row.label))
    spans = []
    rules = ""
    first = 1
    for group, names in sheet.groups:
        spans.append(rf"\multicolumn{{{len(names)}}}{{c}}{{{_latex_text(group)}}}")
        if group:
            rules += rf"\cmidrule(lr){{{first}-{first + len(names) - 1}}}"
        first += len(names)
    return [
        r"\begin{table}[p]\centering",
        rf"\caption{{{caption}}}",
        rf"\sbox0{{\begin{{tabular}}{{l{'r' * (first - 2)}}}",
        r"\toprule",
        " & ".join(spans) + r" \\" + rules,
        line([name for _, name in sheet.columns]),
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
    """Returns a whole document, whose `table` environments need only booktabs and graphicx."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[T1]{fontenc}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{amsmath,amssymb,booktabs,graphicx}",
        r"\begin{document}",
        "",
    ]
    for table in tables:
        for sheet in sheets(table):
            lines += _latex_sheet(table, sheet)
        lines.append(r"\clearpage")
    return "\n".join([*lines, r"\end{document}", ""])


def as_numbers(sheet: Sheet) -> tuple[list[str], list[list[object]]]:
    """Returns headings and rows that can be sorted and plotted. Margins and remarks get columns of their own."""
    columns: dict[str, Sequence[object]] = {}
    for index, (group, name) in enumerate(sheet.columns):
        heading = f"{group} {name}".strip() or "row"
        cells = [row[index] for row in sheet.rows]
        if index == 0 or not any(map(_NUMBER.fullmatch, cells)):
            columns[heading] = [None if cell in ("", GAP) else cell for cell in cells]
            continue
        numbers, margins, remarks = zip(*map(_parts_of_a_cell, cells), strict=True)
        columns[heading] = numbers
        for suffix, values in (("±", margins), ("remark", remarks)):
            if set(values) != {None}:
                columns[f"{heading} {suffix}"] = values
    return list(columns), list(map(list, zip(*columns.values(), strict=True)))


def _parts_of_a_cell(cell: str) -> tuple[float | None, float | None, str | None]:
    match = _NUMBER.fullmatch(cell)
    if not match:
        return None, None, cell.strip(GAP) or None
    number, margin, remark = match.groups()
    return float(number.replace(",", "")), margin and float(margin), remark  # type: ignore[return-value]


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
    """Returns one line for each row or effect, benchmark and metric, with nothing rounded."""
    subjects: list[tuple[str, Row | None, Effect | None]] = [(row.label, row, gain(row)) for row in table.rows]
    for interaction in table.factorial_effects:
        subjects.append((f"effect: {interaction.label}", None, interaction))

    lines = []
    for (label, row, effect), column, metric in product(subjects, table.columns, table.metrics):
        line: dict[str, object] = dict.fromkeys(CSV_FIELDS)
        line.update(table=table.kind, setting=table.setting, row=label, benchmark=column.label, images=column.count)
        line.update(metric=metric, blending=table.blending(column, metric))
        if row:
            line |= _fields_of_a_row(row, column, metric)
        if effect:
            line |= _fields_of_an_effect(effect, column, metric)
        lines.append(line)
    return lines


def _fields_of_a_row(row: Row, column: Column, metric: str) -> dict[str, object]:
    fields: dict[str, object] = {
        "seeds": len(row.by_seed(column, metric)),
        "value": row.mean(column, metric),
        "seconds_per_frame": row.mean(column, "seconds_per_frame"),
        "parameters": row.cost("parameters"),
        "training_seconds": row.cost("training_seconds"),
        "validation_psnr": row.validation,
        "stuck_seeds": sum(run.is_plateaued for run in (*row.scored, *row.left_out)),
        "came_apart_seeds": sum(run.came_apart for run in row.scored),
    }
    if metric == "psnr" and column.complete:
        fields["published"] = row.published.get(column.name)
    if row.out_of_memory(column):
        fields["error"] = "out of memory"
    return fields


def _fields_of_an_effect(effect: Effect, column: Column, metric: str) -> dict[str, object]:
    interval = effect.interval(column, metric)
    if interval is None:
        return {}
    fields: dict[str, object] = {"gain": interval.mean, "paired_by": interval.paired_by}
    fields["excludes_zero"] = interval.excludes_zero
    if metric == "psnr" and interval.deviation is not None:
        fields["verdict"] = verdict(interval)
    if interval.margin is not None:
        fields["low"] = interval.mean - interval.margin
        fields["high"] = interval.mean + interval.margin
    return fields


def csv_text(tables: Sequence[Table]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(CSV_FIELDS)
    for table in tables:
        for line in csv_rows(table):
            writer.writerow(map(_inert, line.values()))
    return buffer.getvalue()


def _inert(value: object) -> object:
    """Quotes text that starts like a formula, which a spreadsheet would run."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value
