"""Data as it is embedded in a page: JSON that cannot end its script, with arrays compressed."""

import base64
import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Coarse:
    """An array kept to 8 or 16 bits between `limits` (default: its range). NaN survives."""

    values: np.ndarray
    bits: int = 8
    limits: tuple[float, float] | None = None


def to_json(data: Any) -> str:
    """Return JSON that is safe inside a script element. The page gets arrays back as `{shape, values}`."""
    text = json.dumps(_plain(data), separators=(",", ":"), allow_nan=False)
    return text.replace("<", "\\u003c")


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """Return the least and greatest finite value; 0 and 1 if there is none."""
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _plain(item: Any) -> Any:
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    if item is None or isinstance(item, str | int):
        return item
    if isinstance(item, Coarse):
        return _coarse(item)
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return _packed(item.astype("<f8" if item.dtype.itemsize > 4 else "<f4"))
    if dataclasses.is_dataclass(item):
        item = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, Mapping):
        return {str(key): _plain(value) for key, value in item.items()}
    return [_plain(value) for value in item]


def _coarse(coarse: Coarse) -> dict[str, Any]:
    values = np.asarray(coarse.values, np.result_type(coarse.values, np.float32))
    low, high = coarse.limits or finite_range(values)
    missing = 2**coarse.bits - 1
    step = (high - low) / (missing - 1) or 1.0
    codes = np.where(np.isfinite(values), np.clip(np.rint((values - low) / step), 0, missing - 1), missing)
    return _packed(codes.astype(f"<u{coarse.bits // 8}")) | {"low": float(low), "step": float(step)}


def _packed(array: np.ndarray) -> dict[str, Any]:
    data = base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
    return {"$array": array.dtype.str[1:], "shape": array.shape, "data": data}
