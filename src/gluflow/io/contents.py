"""Any result file as named arrays, read a slice at a time, for comparing two of them."""

import contextlib
import csv
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.io.ledger import VERDICT
from gluflow.schema import flatten

Arrays = dict[str, Any]  # each has `shape` and `dtype`, and can be sliced
Opened = contextlib.AbstractContextManager[Arrays]

# Where and when a file was written, which no repetition shares; versions and settings are compared elsewhere.
_INCIDENTAL = re.compile(
    r"(^|/)(savedr|datadr|dr|fn_raw|file_create_date|identifier|specifications"
    r"|gluflow/(settings|version|libraries|warnings|(trial_)?failures?))(/|$)"
)


def open_contents(path: Path) -> Opened | None:
    """Open a result. None for a page or a verdict, which only tell of what the other files hold."""
    suffix = path.suffix.lower()
    if suffix == ".html" or path.name == VERDICT:
        return None
    if suffix in (".h5", ".nwb"):
        return _hdf5(path)
    if suffix in (".tif", ".tiff"):
        return _tiff(path)
    readers = {".csv": _table, ".tsv": _table, ".txt": _table, ".xlsx": _workbook, ".zip": _members}
    readers |= {".mat": _matlab, ".png": _image, ".json": _json, ".zarr": _zarr}
    return contextlib.nullcontext(readers.get(suffix, _bytes)(path))


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Arrays]:
    import h5py

    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not _INCIDENTAL.search(name):
            arrays[name] = item

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(collect)
        yield {name: item for name, item in arrays.items() if not _holds_references(item.dtype)}


def _holds_references(dtype: np.dtype) -> bool:
    import h5py

    return any(h5py.check_ref_dtype(part) for part in [dtype, *(dtype[name] for name in dtype.names or ())])


class _Pages:
    """A TIFF's pages as one array that is read by slice."""

    def __init__(self, pages: Any) -> None:
        self.pages = pages
        self.shape = (len(pages), *pages[0].shape)
        self.dtype = pages[0].dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        pages = [self.pages[number].asarray() for number in range(*index[0].indices(self.shape[0]))]
        return np.stack(pages)[:, *index[1:]]


@contextlib.contextmanager
def _tiff(path: Path) -> Iterator[Arrays]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        yield {"pixels": _Pages(file.pages)} if file.pages else {}


def _table(path: Path) -> Arrays:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        delimiter = "\t" if "\t" in file.readline() else ","
        file.seek(0)
        return _cells("", csv.reader(file, delimiter=delimiter))


def _workbook(path: Path) -> Arrays:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_path(path)
    sheets = (_cells(f"{name}/", book.get_sheet_by_name(name).to_python()) for name in book.sheet_names)
    return {name: array for sheet in sheets for name, array in sheet.items()}


def _cells(prefix: str, rows: Any) -> Arrays:
    """A table's numbers and its text, apart, since only numbers have a tolerance."""
    from array import array

    # Packed arrays rather than lists, since a table may have millions of cells.
    numbers = array("d")
    texts = bytearray()
    widths = array("q")
    for row in rows:
        widths.append(len(row))
        for cell in row:
            try:
                numbers.append(float(cell))
            except (TypeError, ValueError):
                numbers.append(np.nan)
                texts += f"{cell}\0".encode()
    arrays = {"numbers": np.array(numbers), "text": np.array(texts, "u1"), "row lengths": np.array(widths)}
    return {prefix + name: values for name, values in arrays.items()}


def _members(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        return {name: np.frombuffer(archive.read(name), "u1") for name in archive.namelist()}


def _matlab(path: Path) -> Arrays:
    from scipy.io import loadmat

    values = loadmat(path, simplify_cells=True)
    return _nested({name: value for name, value in values.items() if not name.startswith("__")})


def _json(path: Path) -> Arrays:
    return _nested({"": json.loads(path.read_bytes())})


def _nested(values: dict[str, Any]) -> Arrays:
    arrays: Arrays = {}
    for name, value in flatten(values).items():
        is_cell_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim
        if isinstance(value, list) or is_cell_array:
            arrays |= _nested({f"{name}[{index}]": item for index, item in enumerate(value)})
        else:
            arrays[name] = np.asarray(value)
    return arrays


def _image(path: Path) -> Arrays:
    from PIL import Image

    with Image.open(path) as image:
        return {"pixels": np.asarray(image)}


def _zarr(path: Path) -> Arrays:
    import zarr

    root = zarr.open(path, mode="r")
    members = [("pixels", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    return {name: member for name, member in members if isinstance(member, zarr.Array)}


def _bytes(path: Path) -> Arrays:
    return {"bytes": np.fromfile(path, "u1")}
