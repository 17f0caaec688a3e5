"""Reference stacks: TIFF files with a page for each plane and channel, described in JSON."""

import json
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError

# Far beyond any real stack. They keep a wrong file from exhausting memory.
MAX_PAGES = 4096
MAX_PIXELS = 2**29
DAMAGE = (ValueError, LookupError, TypeError, RuntimeError, ArithmeticError, struct.error)


@dataclass(frozen=True)
class ReferenceStack:
    """What a stack's pages show. Channels vary fastest."""

    path: Path
    channels: list[int]  # from 1
    depths_um: np.ndarray
    transform: np.ndarray  # from DMD pixels to the sample, 3 x 3 or 4 x 4
    page_shape: tuple[int, int]

    def read(self, window: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
        """Return a window of every page, as (planes, channels, y, x)."""
        with _open_tiff(self.path) as tiff:
            pages = np.array([page.asarray()[window].astype(np.float32) for page in tiff.pages])
        return pages.reshape(len(self.depths_um), len(self.channels), *pages.shape[1:])


def find_references(folder: Path, imaging_path: int, config: int = 1) -> list[Path]:
    """Return the files in any subfolder that could be a path's reference stack. Band scans use config 2."""
    files = sorted(file for file in folder.rglob("*") if file.suffix.lower() in (".tif", ".tiff"))
    for pattern in (f"_CONFIG{config}-REFERENCE", "-REFERENCE"):
        wanted = re.compile(rf"(?!\.).*DMD{imaging_path}.*{pattern}", re.IGNORECASE)
        if found := [file for file in files if wanted.match(file.name)]:
            return found
    return []


def open_reference(path: Path) -> ReferenceStack:
    """Read and check a stack's descriptions, without its pixels."""
    with _open_tiff(path) as tiff:
        if len(tiff.pages) > MAX_PAGES or len(tiff.pages) * tiff.pages.first.size > MAX_PIXELS:
            raise ValueError(f"it has more than {MAX_PAGES} pages or {MAX_PIXELS} pixels")
        pages = [page.aspage() for page in tiff.pages]
        if any(page.dataoffsets[-1] + page.databytecounts[-1] > tiff.filehandle.size for page in pages):
            raise ValueError("it is cut off")
        if len({page.shape for page in pages}) > 1:
            raise ValueError("its pages differ in size")
        return _describe(path, [json.loads(page.description) for page in pages], pages[0].shape)


@contextmanager
def _open_tiff(path: Path) -> Iterator[Any]:
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            yield tiff
    except (*DAMAGE, FileNotFoundError, PermissionError) as error:
        raise GluflowError(
            f"{path} is not a readable SLAP2 reference stack ({error}). Copy it again from the microscope."
        ) from error


def _describe(path: Path, pages: list[dict], shape: tuple[int, ...]) -> ReferenceStack:
    page_channels = [int(page["channel"]) for page in pages]
    channels = list(dict.fromkeys(page_channels))
    depths_um = np.array([float(page["z"]) for page in pages[:: len(channels)]])
    if page_channels != channels * len(depths_um) or len(shape) != 2:
        raise ValueError("its planes do not all hold one grey page of each channel")
    transform = np.array(pages[0].get("dmdPixel2SampleTransform") or np.eye(3), float)
    if transform.shape not in ((3, 3), (4, 4)):
        raise ValueError("its dmdPixel2SampleTransform is neither 3 x 3 nor 4 x 4")
    return ReferenceStack(path, channels, depths_um, transform, (shape[0], shape[1]))
