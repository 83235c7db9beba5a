"""Walking a user's folders."""

import os
from collections.abc import Iterator
from pathlib import Path

from sepconv_lab.media.images import natural_key


def walk(root: Path) -> Iterator[tuple[Path, list[str], list[Path]]]:
    """Each folder once, its subfolders (clear them to skip them), and its files. Hidden ones are left out."""
    seen = set()
    for name, subfolders, files in os.walk(root, followlinks=True):
        folder = Path(name)
        is_new = folder.resolve() not in seen  # A link may lead back up the tree.
        seen.add(folder.resolve())
        kept = (each for each in subfolders if is_new and not each.startswith((".", "__MACOSX")))
        subfolders[:] = sorted(kept, key=lambda each: natural_key(Path(each)))
        if is_new:
            yield folder, subfolders, sorted((folder / each for each in files if each[0] != "."), key=natural_key)
