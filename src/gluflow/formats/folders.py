"""Finding the files that lie beside a recording."""

import os
import re
from pathlib import Path

from gluflow.formats.text import natural_key


def files_like(folder: Path, pattern: str) -> list[Path]:
    """The files whose names match in any letter case, in natural order; no hidden or lock files."""
    wanted = re.compile(rf"(?![.~])(?:{pattern})", re.IGNORECASE)
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if wanted.fullmatch(entry.name) and entry.is_file()]
    return [folder / name for name in sorted(names, key=natural_key)]
