"""MATLAB files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gluflow.formats.atomic import atomic_path

_HEADER = b"MATLAB 5.0 MAT-file, written by gluflow".ljust(116)


def write_mat(path: Path, variables: Mapping[str, Any]) -> None:
    """Write version 5, with dictionaries as structs and vectors as rows. Equal values give equal bytes."""
    from scipy.io import savemat

    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, variables, long_field_names=True)
        file.seek(0)
        file.write(_HEADER)  # in place of one with the time
