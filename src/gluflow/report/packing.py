"""Data as a page embeds it: packed as JSON, and thinned to what the page can show."""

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
    """Quantise to unsigned codes, from which the page gets `low + step * code`. The top code means NaN."""
    values = np.asarray(coarse.values, np.result_type(coarse.values, np.float32))
    low, high = coarse.limits or finite_range(values)
    nan_code = 2**coarse.bits - 1
    step = (high - low) / (nan_code - 1) or 1.0
    codes = np.clip(np.rint((values - low) / step), 0, nan_code - 1)
    codes = np.where(np.isfinite(values), codes, nan_code)
    return _packed(codes.astype(f"<u{coarse.bits // 8}")) | {"low": float(low), "step": float(step)}


def _packed(array: np.ndarray) -> dict[str, Any]:
    data = base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
    return {"$array": array.dtype.str[1:], "shape": array.shape, "data": data}


# Thinning long traces and large images


def envelope(values: np.ndarray, max_points: int) -> np.ndarray:
    """Return the indices of each run's least and greatest value, so that thinning loses no peak."""
    if len(values) <= max_points:
        return np.arange(len(values))
    step = math.ceil(2 * len(values) / max_points)  # each run gives two points
    runs = np.pad(values, (0, -len(values) % step), mode="edge").reshape(-1, step)
    missing = np.isnan(runs)
    least = np.where(missing, np.inf, runs).argmin(axis=1)
    greatest = np.where(missing, -np.inf, runs).argmax(axis=1)
    starts = step * np.arange(len(runs))
    return np.unique(np.concatenate([starts + least, starts + greatest]))


def known_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Average what is not NaN; NaN, without a warning, where nothing is left."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=axis) / known.sum(axis=axis, dtype=np.float32)


def shrink(image: np.ndarray, max_pixels: int) -> tuple[np.ndarray, int]:
    """Average an image in squares until it has about `max_pixels`; return it and the squares' side."""
    side = math.ceil(math.sqrt(image.size / max_pixels))
    if side <= 1:
        return image, 1
    padding = [(0, -size % side) for size in image.shape]
    padded = np.pad(image.astype(np.float32), padding, constant_values=np.nan)
    squares = padded.reshape(len(padded) // side, side, -1, side)
    return known_mean(squares, axis=(1, 3)), side


class Bins:
    """The mean, or the `greatest` value, of each run of `width` frames of traces that arrive in blocks."""

    def __init__(self, n_traces: int, n_frames: int, width: int, *, greatest: bool = False) -> None:
        self.width = width
        shape = (n_traces, math.ceil(n_frames / width))
        averages = not greatest and width != 1
        self._values = np.full(shape, 0 if averages else np.nan, np.float32)
        self._counts = np.zeros(shape, np.float32) if averages else None

    def add(self, start: int, block: np.ndarray) -> None:
        """Take in (traces, frames) from frame `start` on. NaN is skipped."""
        if self.width == 1:
            self._values[:, start : start + block.shape[1]] = block
            return
        first_bin, frames_before = divmod(start, self.width)  # the block may begin within a bin
        edges = np.arange(-frames_before, block.shape[1], self.width).clip(0)
        bins = np.s_[:, first_bin : first_bin + len(edges)]
        block = np.ascontiguousarray(block, np.float32)
        if self._counts is None:
            self._values[bins] = np.fmax(self._values[bins], np.fmax.reduceat(block, edges, axis=1))
        else:
            known = ~np.isnan(block)
            self._values[bins] += np.add.reduceat(np.where(known, block, 0), edges, axis=1)
            self._counts[bins] += np.add.reduceat(known, edges, axis=1, dtype=np.float32)

    def result(self) -> np.ndarray:
        """Return (traces, bins), NaN where a bin had no value."""
        with np.errstate(invalid="ignore"):
            return self._values if self._counts is None else self._values / self._counts


def binned_mean(trace: np.ndarray, max_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle frame and the mean of each of up to `max_points` runs of a trace."""
    bins = Bins(1, len(trace), max(1, math.ceil(len(trace) / max_points)))
    bins.add(0, trace[None])
    means = bins.result()[0]
    return (np.arange(len(means)) + 0.5) * bins.width - 0.5, means
