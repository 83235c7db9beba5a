"""The notes under a sheet of scores, which explain its marks."""

from itertools import product, starmap

from sepconv_lab.report.captions import metric_title
from sepconv_lab.report.sheets.cells import GAP, digits_of, saw_neighbours, seeds_mark, was_trained_on
from sepconv_lab.report.table import Table
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import fall_from_best


def footnotes(table: Table, metric: str, shows_published: bool) -> list[str]:
    notes = [*_mark_notes(table, metric), *_reference_notes(table), *table.notes]
    notes += [*_plateau_notes(table, metric), *_came_apart_notes(table), *_code_notes(table)]
    if not table.metrics[metric]:
        notes.append(f"Lower {metric_title(metric)} is better, so a gain below zero is an improvement.")
    if not all(row.scored or row.left_out for row in table.rows):
        notes.append(f"{GAP}: not run, not finished, or failed.")
    if not all(column.complete or column.count is None for column in table.columns):
        notes.append("A benchmark with samples missing is not the published benchmark.")
    if shows_published:
        notes.append(f"Published: by Niklaus, Mai and Wang, not measured here. {table.warning or ''}".strip())
    return notes


def _mark_notes(table: Table, metric: str) -> list[str]:
    pairings = {interval.paired_by for interval in table.intervals(metric)}
    cells = list(product(table.rows, table.columns))
    notes = []
    if pairings:
        notes.append("± is a 95% interval, paired by seed unless marked. ns: not significant.")
    if "image" in pairings:
        notes.append("†: one seed, so paired by test image. It does not show how much another training would differ.")
    if "run" in pairings:
        notes.append("§: the variance is estimated from the interactions of three or more techniques.")
    if any(starmap(saw_neighbours, cells)):
        notes.append("‡: saw four frames, the pair and its neighbours, where the sequence had them. The rest saw two.")
    if any(starmap(was_trained_on, cells)):
        notes.append("¶: the model was trained on frames of this benchmark, so the score is no test of it.")
    if any(seeds_mark(effect, column, metric) for effect, column in product(table.effects, table.columns)):
        notes.append("(n=): the seeds that a score is over, or that the rows of a gain share.")
    return notes


def _reference_notes(table: Table) -> list[str]:
    """Says what each gain is measured from."""
    references = set()
    exceptions = []
    above = None
    for row in table.rows:
        if row.reference:
            references.add(row.reference.label)
            if row.reference is not above:
                exceptions.append(f"{row.label} is over {row.reference.label}")
        above = row
    if len(references) == 1:
        return [f"Each gain is over {references.pop()}."]
    if not references or table.kind == "methods":
        return []
    if exceptions:
        return [f"Each gain is over the row above, except that {'; '.join(exceptions)}."]
    return ["Each gain is over the row above."]


def _code_notes(table: Table) -> list[str]:
    runs = table.scored_runs
    notes = []
    if any("revision" in run.marks for run in runs):
        notes.append(
            "revision: one setting was trained by code that computes different things, numbered from the oldest."
        )
    if any("repeat" in run.marks for run in runs):
        notes.append("repeat: the same run was found twice, with different scores. Both are shown.")
    kinds = {kind for run in runs if "kernel_norm" in run.techniques for kind in migrations.training_kinds(run.record)}
    if len(kinds) > 1:
        notes.append(
            "Normalised kernels were trained with the guard of release 0.2 in some of these runs, but not all."
        )
    for row in table.rows:
        for run in row.scored:
            if run.record.get("also"):
                notes.append(f"Went on or was reused with changed code or data: {row.label}, seed {run.seed}.")
    versions = {version for run in runs for version in migrations.code_versions(run.record)}
    if len(versions) > 1:
        notes.append(
            f"These runs come from {len(versions)} versions of sepconv-lab's code, not all checked against each other."
        )
    return notes


def _came_apart_notes(table: Table) -> list[str]:
    notes = []
    for row in table.rows:
        for run in row.scored:
            if run.came_apart:
                fall, _ = fall_from_best(run.curves["points"])
                which = f"{row.label}, seed {run.seed}"
                notes.append(
                    f"Came apart, and still counted: {which} (it ended {fall:.1f} dB below its best validation)."
                )
    return notes


def _plateau_notes(table: Table, metric: str) -> list[str]:
    notes = []
    for row in table.rows:
        for run in row.left_out:
            parts = []
            for column in table.columns:
                entry = run.scores(row.ensemble, column)
                if metric in entry:
                    parts.append(f"{column.label} {entry[metric]:.{digits_of(metric)}f}")
            scores = ", ".join(parts)
            notes.append(f"Plateaued, and left out of means and gains: {row.label}, seed {run.seed} ({scores}).")
    counted = [run for run in table.scored_runs if run.trained]
    if counted and all(run.is_plateaued for run in counted):
        notes.append(
            "All runs plateaued: none has learnt motion, so their differences say nothing about the techniques."
        )
    elif any(run.is_plateaued for run in counted):
        notes.append("A run that plateaued has not learnt motion. Such runs count in this table.")
    return notes
