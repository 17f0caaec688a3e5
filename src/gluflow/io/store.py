"""Intermediate results: a dataclass and any long arrays, as one zipped Zarr file.

One file rather than a folder, so that it can be renamed into place and is light on cluster file systems.
"""

import dataclasses
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr

from gluflow.io.files import atomic_path
from gluflow.io.store_reader import Store, open_store
from gluflow.registration.motion import Failure

Value = TypeVar("Value")


@contextmanager
def create_store(path: Path) -> Iterator[zarr.Group]:
    """Yield an empty group. Write chunks uncompressed, and once only: a zip file cannot replace one."""
    with atomic_path(path) as partial, zarr.storage.ZipStore(partial, mode="w") as store:
        yield zarr.create_group(store, zarr_format=3)


def put_value(group: zarr.Group, value: Any, name: str = "value") -> None:
    """Store a dataclass whose fields are arrays, plain JSON or further such dataclasses."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    arrays = {key: item for key, item in fields.items() if isinstance(item, np.ndarray)}
    nested = {key: item for key, item in fields.items() if dataclasses.is_dataclass(item)}
    plain = {key: _to_json(item) for key, item in fields.items() if key not in arrays | nested}
    child = group.create_group(name, attributes={"type": type(value).__name__, "fields": plain})
    for key, array in arrays.items():
        chunks = tuple(max(1, size) for size in array.shape)
        child.create_array(key, data=array, chunks=chunks, compressors=None)
    for key, item in nested.items():
        put_value(child, item, key)


def save_value(path: Path, value: Any) -> None:
    """Write a file that holds one dataclass."""
    with create_store(path) as group:
        put_value(group, value)


def load_value(path: Path, kind: type[Value]) -> Value | Failure:
    """Read a stored dataclass, or the failure stored in its place."""
    with open_store(path) as store:
        if store.attributes("value")["type"] == Failure.__name__:
            return _get_value(store, "value", Failure)
        return _get_value(store, "value", kind)


def _get_value(store: Store, name: str, kind: type[Value]) -> Value:
    fields = store.attributes(name)["fields"]
    for key, hint in typing.get_type_hints(kind).items():
        # A field that is newer than the file keeps its default.
        if key not in fields and (item := f"{name}/{key}") in store:
            is_nested = isinstance(hint, type) and dataclasses.is_dataclass(hint)
            fields[key] = _get_value(store, item, hint) if is_nested else store[item][()]
    return kind(**fields)


def _to_json(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item
