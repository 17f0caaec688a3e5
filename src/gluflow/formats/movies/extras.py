"""Readers that are installed only on request."""

import errno
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError, TrialError


def import_extra(module: str, extra: str, path: Path) -> Any:
    """Import the library that reads `path`, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise GluflowError(
            f"Reading {path} needs the extra {extra!r} ({error}). Run: pip install 'gluflow[{extra}]'"
        ) from error


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Take whatever a library raises for a fault of the file, except the system's own faults."""
    try:
        yield
    except (GluflowError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL: a wild offset
            raise
        raise TrialError(
            f"{path} cannot be read ({type(error).__name__}: {error}). "
            "If it is not truncated or corrupt, export it as OME-TIFF."
        ) from error
