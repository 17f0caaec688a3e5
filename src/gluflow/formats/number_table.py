"""CSV files of millions of numbers, formatted a column at a time rather than a cell at a time."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.formats.atomic import atomic_path

_LARGEST = 2**62


def write_numbers(path: Path, decimals: Mapping[str, int], blocks: Iterable[Sequence[Any]]) -> None:
    """Write named columns, each rounded to its `decimals`; what is not finite leaves its cell empty.

    A block has one array a column. They are broadcast together, and rows follow in C order.
    """
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(",".join(decimals).encode() + b"\n")
        for block in blocks:
            file.write(_rows([_cells(*each) for each in zip(block, decimals.values(), strict=True)]))


def _rows(columns: list[np.ndarray]) -> bytes:
    columns[-1][..., -1] = ord("\n")
    cells = [column.view(f"V{column.shape[-1]}")[..., 0] for column in columns]
    fields = [(str(place), column.dtype) for place, column in enumerate(cells)]
    rows = np.empty(np.broadcast_shapes(*(column.shape for column in cells)), fields)
    for place, column in enumerate(cells):
        rows[str(place)] = column
    return rows.tobytes().translate(None, b"\0")


def _cells(values: Any, decimals: int) -> np.ndarray:
    """Return each value's characters and a comma along a new last axis, padded with zero bytes."""
    scaled = np.rint(np.atleast_1d(values) * 10.0**decimals)
    known = np.abs(scaled) < _LARGEST
    rest = np.where(known, np.abs(scaled), 0)
    largest = int(rest.max(initial=0))
    rest = rest.astype(np.min_scalar_type(largest))
    characters = [np.full(rest.shape, ord(","), np.uint8)]  # from the right
    for place in range(max(len(str(largest)), decimals + 1)):
        if decimals and place == decimals:
            characters.append(known * np.uint8(ord(".")))
        above = rest // 10
        shown = known if place <= decimals else rest > 0
        characters.append(((rest - above * 10).astype(np.uint8) + np.uint8(ord("0"))) * shown)
        rest = above
    if (negative := known & (scaled < 0)).any():
        characters.append(negative * np.uint8(ord("-")))
    return np.stack(characters[::-1], axis=-1)
