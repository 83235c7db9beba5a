"""Which version of our code last made or checked each part of a run. Under that version it needs no check."""

from typing import Any

from sepconv_lab.runs.folder import RunFolder, read, write
from sepconv_lab.runs.provenance import digest_of_running_code

WEIGHTS = "weights"
VALIDATION = "validation"


def is_checked(record: dict[str, Any], part: str) -> bool:
    digest = digest_of_running_code()
    return digest is not None and record.get("checked", {}).get(part) == digest


def mark_checked(folder: RunFolder, part: str) -> None:
    record = read(folder.record)
    checked = record.get("checked", {})
    updated = checked | {part: digest_of_running_code()}
    if updated != checked:
        write(folder.record, record | {"checked": updated})
