"""A recording's analysed cells between its job and the report's.

Hundreds of small arrays would be slow to store one by one, so they are laid end to end.
"""

import json
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.cardiomyocyte.heart_cell import Beat, Cell, Field
from gluflow.io.store import load_value, save_value
from gluflow.registration.motion import Failure

_KINDS = {kind.__name__: kind for kind in (Field, Cell, Beat)}


@dataclass(frozen=True)
class _Packed:
    numbers: np.ndarray
    layout: np.ndarray  # the bytes of a JSON text


def save_fields(path: Path, found: list[Field]) -> None:
    """Store fields."""
    arrays: list[np.ndarray] = [np.zeros(0)]

    def pack(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item.ravel())
            return {"shape": item.shape, "dtype": item.dtype.str}
        if is_dataclass(item):
            return {"kind": type(item).__name__, "parts": [pack(getattr(item, f.name)) for f in fields(item)]}
        return list(map(pack, item)) if isinstance(item, list | tuple) else item

    layout = np.frombuffer(json.dumps(pack(found)).encode(), np.uint8)
    save_value(path, _Packed(np.concatenate(arrays), layout))


def load_fields(path: Path) -> tuple[Field, ...] | Failure:
    """Read them back, or the reason why there are none."""
    packed = load_value(path, _Packed)
    if isinstance(packed, Failure):
        return packed
    rest = packed.numbers

    def unpack(item: Any) -> Any:
        nonlocal rest
        if isinstance(item, dict) and "shape" in item:
            array, rest = np.split(rest, [int(np.prod(item["shape"]))])
            return array.reshape(item["shape"]).astype(item["dtype"], copy=False)
        if isinstance(item, dict) and "kind" in item:
            return _KINDS[item["kind"]](*map(unpack, item["parts"]))
        return tuple(map(unpack, item)) if isinstance(item, list) else item

    return unpack(json.loads(packed.layout.tobytes()))
